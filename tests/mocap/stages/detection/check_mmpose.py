"""Both top-down detectors against the MMPose library, on random weights: make test-mmpose."""

from importlib.resources import files

import cv2
import numpy as np
import onnx.parser
import pytest
import torch

from mocap.errors import MocapError
from mocap.io.layouts import LAYOUTS
from mocap.io.stagefile.hdf5 import load
from mocap.stages.detection.mmpose import MmPose, import_mmpose
from mocap.stages.detection.topdown import RtmPose, Yolox, letterbox

CONFIGS = {
    "simcc": "rtmpose/body8/rtmpose-t_8xb1024-700e_body8-halpe26-256x192.py",
    "heatmap": "topdown_heatmap/coco/td-hm_shufflenetv2_8xb64-210e_coco-256x192.py",
}
# Tall, wide, and partly outside the image.
BOXES = np.array([[100, 40, 220, 400], [200, 150, 560, 300], [500, -20, 660, 330]], np.float32)
apis = import_mmpose()


@pytest.fixture(scope="module")
def bgr():
    return cv2.resize(np.random.default_rng(0).integers(0, 255, (24, 32, 3), np.uint8), (640, 483))


def randomise(model, run):
    """Random weights, with batch statistics from real input so that outputs depend on it."""
    torch.manual_seed(0)
    for layer in model.modules():
        if hasattr(layer, "reset_parameters"):
            layer.reset_parameters()
        if isinstance(layer, torch.nn.modules.batchnorm._BatchNorm):
            layer.train().momentum = 1.0
    with torch.no_grad():
        run()
    return model.eval()


@pytest.fixture(scope="module")
def models(bgr, tmp_path_factory):
    """Each config's file, model and checkpoint, the last with the extras that training adds."""
    from mmengine.logging import HistoryBuffer

    def make(name):
        config = files("mmpose") / ".mim/configs/body_2d_keypoint" / CONFIGS[name]
        torch.manual_seed(0)  # `randomise` does not reach the attention unit's own parameters
        model = apis.init_model(str(config), device="cpu")
        randomise(model, lambda: apis.inference_topdown(model, bgr, BOXES))
        checkpoint = tmp_path_factory.mktemp(name) / "random.pth"
        extras = {
            "meta": {"dataset_meta": model.dataset_meta},
            "message_hub": HistoryBuffer([1], [1]),
        }
        torch.save({"state_dict": model.state_dict(), **extras}, checkpoint)
        return config, model, checkpoint

    return {name: make(name) for name in CONFIGS}


def reference(model, bgr):
    found = [sample.pred_instances for sample in apis.inference_topdown(model, bgr, BOXES)]
    return np.array([np.column_stack([f.keypoints[0], f.keypoint_scores[0]]) for f in found])


def export(module, shape, path):
    names = {"input_names": ["input"], "dynamic_axes": {"input": {0: "batch"}}}
    torch.onnx.export(module, torch.zeros(shape), path, dynamo=False, **names)
    return path


def share_matching(ours, theirs):
    """Of the keypoints that MMPose gives a position: within 0.01 pixel, with the same score."""
    return (np.abs(ours - theirs) < (0.01, 0.01, 0.002)).all(-1)[theirs[..., 2] > 0].mean()


@pytest.mark.parametrize(("name", "layout"), [("simcc", "halpe26"), ("heatmap", "coco17")])
def test_mmpose_gives_the_librarys_keypoints(models, bgr, name, layout):
    config, model, checkpoint = models[name]
    ours, theirs = MmPose(config, checkpoint, "cpu"), reference(model, bgr)
    assert ours.joint_names == LAYOUTS[layout]
    np.testing.assert_array_equal(ours(bgr[..., ::-1], BOXES), theirs)
    assert share_matching(ours(bgr, BOXES), theirs) < 0.1


def test_mmpose_refuses_files_that_do_not_belong_together(models, tmp_path):
    with pytest.raises(MocapError, match="does not fit"):
        MmPose(models["simcc"][0], models["heatmap"][2], "cpu")
    (tmp_path / "broken.py").write_text("model = dict(")
    with pytest.raises(MocapError, match=r"broken\.py"):
        MmPose(tmp_path / "broken.py", models["heatmap"][2], "cpu")


def test_rtmpose_gives_the_librarys_keypoints(models, bgr, tmp_path, monkeypatch):
    model = models["simcc"][1]
    monkeypatch.setitem(model.test_cfg, "flip_test", False)
    network = torch.nn.Sequential(model.backbone, model.head).eval()
    ours = RtmPose(export(network, (1, 3, 256, 192), tmp_path / "pose.onnx"))
    theirs = reference(model, bgr)
    assert ours.joint_names == LAYOUTS["halpe26"]
    assert share_matching(ours(np.ascontiguousarray(bgr[..., ::-1]), BOXES), theirs) == 1
    assert share_matching(ours(bgr, BOXES), theirs) < 0.1


def test_yolox_gives_mmdetections_boxes(bgr, tmp_path):
    from mmdet.datasets.transforms import Pad, Resize
    from mmdet.registry import MODELS
    from mmengine import Config, DefaultScope

    data = Resize(scale=(416, 416), keep_ratio=True)({"img": bgr})
    canvas = Pad(pad_to_square=True, pad_val={"img": (114.0,) * 3})(data)["img"]
    np.testing.assert_array_equal(letterbox(bgr[..., ::-1], (416, 416))[0], canvas)
    config = Config.fromfile(
        str(files("mmdet") / ".mim/configs/yolox/yolox_nano_8xb8-300e_coco.py")
    )
    config.model.bbox_head.num_classes, config.model.test_cfg.score_thr = 1, 0.3
    with DefaultScope.overwrite_default_scope("mmdet"):
        model = MODELS.build(config.model)
    batch = torch.tensor(canvas).permute(2, 0, 1)[None].float()
    randomise(model, lambda: model(batch))

    class Rows(torch.nn.Sequential):
        def forward(self, images):
            kinds, boxes, objects = (
                torch.cat([x.flatten(2) for x in xs], 2) for xs in self[0](images)
            )
            return torch.cat([boxes, objects.sigmoid(), kinds.sigmoid()], 1).transpose(1, 2)

    ours = Yolox(export(Rows(model).eval(), batch.shape, tmp_path / "yolox.onnx")).boxes(
        bgr[..., ::-1]
    )
    head = model.bbox_head
    head._bbox_post_process = lambda results, **_: results  # its suppression needs compiled code
    with torch.no_grad():
        (found,) = head.predict_by_feat(*model(batch), batch_img_metas=[{}])
    theirs = (found.bboxes.numpy() * 640 / 416).clip(0, (640, 483, 640, 483))
    assert len(ours) > 10
    assert np.abs(ours[:, None] - theirs).max(-1).min(1).max() < 0.1


def test_yolox_runs_with_suppression_inside_as_mmdeploy_exports_it(tmp_path):
    graph = """<ir_version: 7, opset_import: ["" : 11]>
    yolox (float[1, 3, 64, 64] input) => (float[1, N, 5] dets, int64[1, N] labels)
    <float[1, 3, 4] boxes = {8, 4, 24, 40, 9, 4, 24, 40, 40, 8, 60, 30}, int64 column = {2},
     float[1, 1, 3] weights = {0.0036, 0.0032, 0.0028},
     int64[1] most = {100}, float[1] limit = {0.5}> {
        brightest = ReduceMin <axes = [2, 3], keepdims = 0> (input)
        level = ReduceMax <axes = [1]> (brightest)
        scores = Mul (weights, level)
        kept = NonMaxSuppression (boxes, scores, most, limit, limit)
        index = Gather <axis = 1> (kept, column)
        tall = Transpose <perm = [0, 2, 1]> (scores)
        rows = Concat <axis = 2> (boxes, tall)
        dets = Gather <axis = 1> (rows, index)
        zeros = Sub (index, index)
        labels = Unsqueeze <axes = [0]> (zeros)
    }"""
    onnx.save(onnx.parser.parse_model(graph), tmp_path / "end2end.onnx")
    person_detector = Yolox(tmp_path / "end2end.onnx")
    white = np.full((128, 128, 3), 255, np.uint8)
    assert person_detector.boxes(white).tolist() == [[16, 8, 48, 80], [80, 16, 120, 60]]
    assert person_detector.boxes(white * 0).shape == (0, 4)


def test_the_command_runs_mmpose_on_the_people_that_blazepose_finds(
    blazepose_weights, models, data, command, tmp_path
):
    config, _, checkpoint = models["heatmap"]
    options = ("--detector", "mmpose", "--pose-config", config, "--pose-model", checkpoint)
    (tmp_path / "images").mkdir()
    for name in ("Camera1", "Camera3"):
        (tmp_path / "images" / name).symlink_to(data / "shelf" / name)
    command("detect", "images", *options)
    found = load(tmp_path / "mocap-out" / "detections.h5")
    assert found.joint_names == LAYOUTS["coco17"]
    assert [view.counts.tolist() for view in found.views] == [[3], [3]]
