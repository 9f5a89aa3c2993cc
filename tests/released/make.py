"""Store the cases that have no files yet, with the code of the release.

Run it as `python tests/released/make.py`, in a checkout that has the history. For each case it
writes the unfinished run, and in ends/ the particles that the release ends with when it resumes.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

RELEASE = "1b55847"
HERE = Path(__file__).resolve().parent


def main():
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parents[1])
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(Path(scratch, "release"), filter="data")
        sys.path.insert(0, str(Path(scratch, "release")))
        os.chdir(scratch)
        import cases

        assert cases.mv.__file__.startswith(sys.path[0])
        for kind, table, store in (
            ("checkpoints", cases.CHECKPOINTS, store_checkpoint),
            ("runs", cases.RUNS, store_run),
        ):
            for name, case in table.items():
                if not (HERE / kind / name).exists():
                    folder = Path(kind, name)
                    keep(folder, store(case, folder))
        os.chdir(HERE)


def keep(folder, end):
    import numpy as np

    (HERE / "ends" / folder.parent).mkdir(parents=True, exist_ok=True)
    np.save(HERE / "ends" / f"{folder}.npy", end)
    shutil.copytree(folder, HERE / folder)


def interrupted():
    """A context in which a solve is cut off once it has saved the step STOP."""
    from cases import STOP, mv

    save = mv.Checkpoint.on_step

    def save_and_stop(self, state):
        save(self, state)
        if state.step == STOP:
            raise KeyboardInterrupt

    return mock.patch.object(mv.Checkpoint, "on_step", save_and_stop)


def newest_plans(folder):
    """Drop all but the newest checkpoint, and return its plans as [nodes, outliers, ...]."""
    import numpy as np
    from cases import STOP

    *older, newest = sorted(folder.glob("step_*.npz"))
    for path in older:
        path.unlink()
    record = json.loads(np.load(newest)["record"].item())["solver"]
    assert record["step"] == STOP
    print(folder, record["plans"], "compiled" * record["compiled"])
    return list(record["plans"].values())


def store_checkpoint(case, folder):
    import torch
    from cases import DT, STEPS, STOP, allowance, mv, rms

    torch.manual_seed(0)
    x0 = 0.3 + 0.7 * torch.randn(case.shape, dtype=case.dtype)
    if case.outliers:
        x0[:4] += torch.tensor([[40.0, 0.0], [-25.0, 3.0], [2.0, 60.0], [-30.0, -30.0]])

    def solve(folder, **changes):
        return case.solve(x0, [mv.Checkpoint(folder, every=STOP, resume=True)], **changes)

    if case.first_t1 is not None:
        solve(folder, t1=case.first_t1)
    with interrupted(), suppress(KeyboardInterrupt):
        solve(folder)
    plans = newest_plans(folder)
    assert not case.on_grid or (plans and all(plan[0] for plan in plans))
    assert not case.outliers or all(plan[1] for plan in plans)

    def resumed(label):
        return solve(shutil.copytree(folder, f"{folder}.{label}")).x.numpy()

    end, sde = resumed("whole"), type(case.sde())
    # The test must be able to fail: a drift that is a tenth too weak must leave the allowance.
    if not case.settings.get("compile"):
        drift = sde.drift
        with mock.patch.object(sde, "drift", lambda *arguments: 0.9 * drift(*arguments)):
            assert rms(resumed("weak") - end) > 5 * allowance(end, case.tol, (STEPS - STOP) * DT)
    return end


def store_run(run, folder):
    import numpy as np
    from cases import STEPS, STOP

    from torchmv._app.cli import main

    settings = f"t0={run.t0} t1={run.t0 + STEPS * run.dt:.6g} checkpoint.every={STOP} device=cpu"
    line = f"run {run.config} {run.overrides} {settings} log.logger=none --out {folder}"
    with interrupted():
        assert main(line.split()) == 130
    assert all(plan[0] for plan in newest_plans(folder / "checkpoints"))
    copy = shutil.copytree(folder, f"{folder}.whole")
    assert main(["resume", copy]) == 0
    return np.load(Path(copy, "particles.npy"))


if __name__ == "__main__":
    main()
