"""`torchmv check` passes here, and fails where a machine gives wrong numbers."""

import re

import pytest
import torch

import torchmv as mv
from torchmv._app.check import fields, solves
from torchmv._app.cli import main
from torchmv._interactions.interaction import Interaction
from torchmv._methods import on_line
from torchmv._operators import noise


def check(capsys, *arguments):
    status = main(["check", "--device", "cpu", *arguments])
    out, err = capsys.readouterr()
    return status, out + err


def test_the_quick_parts_pass_and_the_report_describes_the_machine(capsys):
    status, text = check(capsys, "native", "schemes", "resume")
    assert status == 0, text
    assert all(word in text for word in (torch.__version__, "milstein", "implicit", "TF32"))
    assert "0 failed" in text
    assert torch.get_float32_matmul_precision() == "highest"


def test_every_interaction_has_a_case():
    public = {getattr(mv, name) for name in mv.__all__}
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Interaction)}
    missed = kinds - {type(case.interaction) for case in fields._cases()}
    assert {kind.__name__ for kind in missed} <= {"Approximation", "Interaction"}


def test_a_field_that_is_wrong_only_under_tf32_fails(capsys, monkeypatch):
    def rounded(self, *arguments):
        high = torch.get_float32_matmul_precision() == "high"
        return Interaction.forward(self, *arguments) * (1.001 if high else 1)

    cases = [case for case in fields._cases() if case.name in ("Rank", "Separable")]
    monkeypatch.setattr(fields, "_cases", lambda: cases)
    monkeypatch.setattr(mv.Separable, "forward", rounded)
    status, text = check(capsys, "fields")
    assert status == 1
    assert re.findall(r"FAILED +(\w+)", text) == ["Separable"]


def test_wrong_noise_and_an_exception_fail_and_the_rest_still_runs(capsys, monkeypatch):
    def broken(*arguments):
        raise OSError("the device is lost")

    monkeypatch.setattr(solves, "increments", lambda *given: 1.001 * noise.increments(*given))
    monkeypatch.setattr(on_line, "field", broken)
    status, text = check(capsys, "native", "schemes")
    assert status == 1
    assert re.search(r"FAILED +Noise", text)
    assert re.search(r"FAILED +implicit +OSError: the device is lost", text)


def test_a_resume_that_starts_afresh_fails(capsys, monkeypatch):
    monkeypatch.setattr(mv.Checkpoint, "_restore", forgetful(mv.Checkpoint._restore))
    status, text = check(capsys, "resume")
    assert status == 1
    assert re.search(r"FAILED +Checkpoint", text)


def forgetful(restore):
    return lambda self: restore(self) and None


@pytest.mark.parametrize(
    ("arguments", "message"), [(["feilds"], "no part 'feilds'"), (["--device", "gpu"], "try cpu")]
)
def test_a_mistake_in_the_command_is_named(capsys, arguments, message):
    status, text = check(capsys, *arguments)
    assert status == 1
    assert message in text
