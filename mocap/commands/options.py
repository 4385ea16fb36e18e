"""The options that several commands share. None means "not given"."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_OUT = Path("mocap-out")

Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder of the stage files.")]
Stage = Annotated[
    str | None,
    Option("--stage", metavar="NAME", help="triangulated, completed ... Default: the last."),
]
Calib = Annotated[
    Path | None,
    Option("--calib", metavar="FILE", help="Default: the calibration in or beside the input."),
]
Fps = Annotated[
    float | None, Option("--fps", help="Frames per second, if the input has none or a wrong one.")
]
Cameras = Annotated[
    str | None, Option("--cameras", metavar="NAME,NAME", help="Use only these cameras.")
]
Sync = Annotated[
    str | None,
    Option("--sync", metavar="HOW", help="check (the default), none, cam2=0.5,... or a sync.json."),
]
Rig = Annotated[
    str | None,
    Option("--rig", metavar="HOW", help="refine (the default): correct the calibration. Or fixed."),
]
Height = Annotated[
    str | None,
    Option("--height", metavar="METRES", help="With one camera or no calibration: how tall."),
]
Range = Annotated[
    str | None, Option("--range", metavar="START:END", help="Only source frames START to END-1.")
]
Config = Annotated[
    Path | None, Option("--config", metavar="FILE", help="A TOML file of settings, or a preset.")
]
Device = Annotated[
    str | None, Option("--device", metavar="NAME", help="Where networks run: cpu, cuda, mps ...")
]
Seed = Annotated[int | None, Option("--seed", min=0, help="The same seed gives the same result.")]
People = Annotated[
    int | None, Option("--people", min=1, metavar="N", help="Keep the N main subjects.")
]
Units = Annotated[
    str | None,
    Option("--units", metavar="UNIT", help="Of the calibration or 3D file: m, mm, inch, 58mm ..."),
]
Up = Annotated[
    str | None, Option("--up", metavar="AXIS", help="The world's up: z, -y ... or a vector, 0,0,1.")
]
Skeleton = Annotated[
    str | None,
    Option("--skeleton", metavar="NAME", help="The keypoint layout, where the count is ambiguous."),
]
Mapping = Annotated[
    Path | None,
    Option("--mapping", metavar="FILE", help="Maps a file's point names to joints."),
]
Encoding = Annotated[
    str | None,
    Option("--encoding", metavar="NAME", help="Of imported text that is not Unicode: cp1251 ..."),
]
Detector = Annotated[
    str | None,
    Option("--detector", metavar="NAME", help="blazepose (the default), rtmpose or mmpose."),
]
PoseModel = Annotated[
    Path | None,
    Option("--pose-model", metavar="FILE", help="rtmpose: an ONNX file. mmpose: a checkpoint."),
]
PoseConfig = Annotated[
    Path | None, Option("--pose-config", metavar="FILE", help="mmpose: the checkpoint's config.")
]
PersonModel = Annotated[
    str | None,
    Option("--person-model", metavar="FILE", help="A YOLOX ONNX file, or blazepose."),
]
Quality = Annotated[
    str | None,
    Option("--quality", metavar="LEVEL", help="Of detection: fast, balanced (the default), best."),
]
Recover = Annotated[
    bool | None,
    Option("--recover/--no-recover", help="Look again for people whom other cameras see."),
]
Hands = Annotated[bool | None, Option("--hands/--no-hands", help="Also capture the fingers.")]
Method = Annotated[
    str | None,
    Option("--method", metavar="NAME", help="mmdm (the default), classical or butterworth."),
]
Ckpt = Annotated[
    Path | None,
    Option("--ckpt", metavar="FILE", help="Weights from `mocap train`. Default: those shipped."),
]
Model = Annotated[
    Path | None,
    Option(
        "--ckpt",
        metavar="FILE",
        help="Weights from `mocap train`, or paper: the paper's model. Default: the shipped prior.",
    ),
]
Steps = Annotated[
    int | None,
    Option(
        "--steps", metavar="N", help="Reverse diffusion steps; 50 is DDPM. Default: the model's."
    ),
]
Subject = Annotated[
    Path | None,
    Option("--subject", metavar="FILE", help="A subject.toml: this body, not scaled again."),
]
Draw = Annotated[
    bool | None,
    Option("--draw/--no-draw", help="One sample for this --seed, in place of the best estimate."),
]
Force = Annotated[bool, Option("--force", help="Run the stage even if its file is up to date.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
