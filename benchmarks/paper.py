"""The paper's model on Shelf, by the number of steps: python -m benchmarks.paper"""

from __future__ import annotations

from dataclasses import replace

from benchmarks.evaluation import evaluate
from benchmarks.results import publish, publish_table

_TOPIC = "The paper's model"
# Each row's stage and steps, with the PCP and MPJPE that the paper reports for it.
_REPORTED = {
    ("triangulated", 5): "96.9, 52.1",
    ("completed", 5): "98.5, 45.1",
    ("refined", 50): "99.1, 43.1",
    ("refined", 10): "99.1, 45.8",
    ("refined", 5): "98.7, 47.9",
}


def main() -> None:
    tables = {
        steps: evaluate("--dataset", "shelf", "--ckpt", "paper", "--steps", str(steps))[1][0]
        for steps in {steps for _, steps in _REPORTED}
    }
    rows = []
    for (stage, steps), reported in _REPORTED.items():
        values = tables[steps].row(stage).values
        name = stage if stage == "triangulated" else f"{stage}, {steps} steps"
        rows.append(
            [name, *(f"{values[k]:.1f}" for k in ("pcp", "mpjpe_mm", "accel_mm")), reported]
        )
    header = ["", "PCP", "MPJPE mm", "acceleration mm", "the paper's PCP, MPJPE"]
    note = "The paper's first row comes from another capture system."
    publish(_TOPIC, "The paper's model on Shelf", header, rows, note)
    for table in evaluate("--dataset", "shelf", "--ckpt", "paper", "--task", "refine")[1]:
        publish_table(_TOPIC, replace(table, title=f"{table.title}, with the paper's model"))


if __name__ == "__main__":
    main()
