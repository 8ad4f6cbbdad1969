"""``train``: from data sets to a built-in model, with a first verdict on it."""

import dataclasses
import hashlib
import json
import logging
import math
import shlex
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from ase.data import chemical_symbols

from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import Dataset, read_dataset
from ipi_symplectic.data.protocol import require_one_charge_state
from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.io.atomic import refuse_to_replace
from ipi_symplectic.models.backends import compile_mode, may_be_native
from ipi_symplectic.models.builtin.storage import ModelFile, read_model, write_model
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.training import calibration, hardware, verdict
from ipi_symplectic.training.charges import charges_for
from ipi_symplectic.training.descent import Checkpoint, FitSettings
from ipi_symplectic.training.explicit.aliasing import frame_gap
from ipi_symplectic.training.explicit.stages import SETTINGS as EXPLICIT_SETTINGS
from ipi_symplectic.training.hardware import join_process_group
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.samples import samples
from ipi_symplectic.training.stages import Fit
from ipi_symplectic.training.stepping import runnable
from ipi_symplectic.training.verdict import Verdict

_LOG = logging.getLogger(__name__)
DEFAULT_STEPS = 3000
#: The corrector gets this share of S³'s steps, more in a short run; the springs get half of that.
_GUESS_STEPS = 0.2
_RATE = 0.015
_FINE_TUNING_RATE = 0.003
_POSITION_WEIGHT = 2.0
#: Of an implicit model. Of 0, 3, 10 and 30, it left aluminium the least drift, for 3 % more error.
_DRIFT_WEIGHT = 10.0
#: The share of the first fit of S³ that goes before the drift loss joins.
LATE_DRIFT = 0.75


def train(
    folders: Sequence[Path],
    output: Path,
    options: TrainingOptions,
    device: str = "auto",
    compile: str = "auto",
    backend: str = "auto",
    force: bool = False,
) -> Verdict:
    """Fit a model, write it to ``output``, and return whether it passed the first tests.

    :param backend: of those tests, and so is ``compile``.
    :param force: replace a file that is not the model of these data and options.
    """
    started = time.monotonic()
    require_free(output, force)
    may_be_native(backend, True, device, None)
    compile = compile_mode(compile)
    path = output.with_name(f"{output.name}.checkpoint")
    # The default corrector has changed, and an unfinished run keeps the one that it began with.
    gated = any(name.startswith("corrector.gates") for name in Checkpoint.weight_names(path, force))
    datasets = [read_dataset(folder) for folder in folders]
    timestep = options.timestep or common_timestep(datasets)
    trajectories = [trajectory for dataset in datasets for trajectory in dataset.trajectories]
    masses = selection.element_masses(trajectories)
    require_one_charge_state([trajectory.structure(0) for trajectory in trajectories])
    kept, held = selection.split(trajectories, options.validation, timestep, options.seed)
    atoms = hardware.atoms_in_batch(kept, options.batch_atoms)
    hardware.use_fitting_threads(atoms)

    torch.manual_seed(options.seed)
    earlier = None if options.start is None else read_builtin(options.start, options.kind)
    if earlier is None:
        cutoff = options.cutoff or calibration.default_cutoff(kept)
    else:
        cutoff = earlier.networks.architecture.cutoff
        _require_same_elements(str(options.start), earlier, masses)
    explicit = earlier.info.explicit if earlier else options.kind == "explicit"
    values = _charge_values(options, earlier, masses)
    charges = charges_for(values, kept, timestep, cutoff) if values else None
    pairs = Pairs(kept, timestep, tuple(masses), cutoff, charges=charges)
    settings = _settings(options, explicit, _drift_weight(options, explicit, pairs))
    corrector = options.corrector or ("gated" if gated and not explicit else None)
    shape = options if earlier else dataclasses.replace(options, cutoff=cutoff, corrector=corrector)
    fit = Fit(pairs, masses, shape, earlier)
    networks, info = fit.model.networks, fit.model.info
    has_impulse = info.has_impulse and options.virial_weight > 0
    info = dataclasses.replace(info, name=output.stem, has_impulse=has_impulse)

    with join_process_group(hardware.fitting_device(device, atoms)) as group:
        if reason := hardware.reason_for_device(device, atoms):
            group.say(reason)
        group.say(
            f"{len(pairs)} pairs of {timestep:g} fs in {len(kept)} trajectories, {len(held)} more "
            f"held out; cut-off {cutoff:g} Å; {group.size} process(es) on {group.device.type}"
        )
        learned = json.dumps([timestep, masses, info.states and dataclasses.asdict(info.states)])
        request = dataclasses.asdict(options) | {"data": [len(pairs), learned]}
        request |= {"drift_weight": settings.drift_weight, "kind": networks.architecture.kind}
        if not options.charges:  # The recipes and checkpoints of earlier releases lack the key.
            del request["charges"]
        recipe = hashlib.sha256(repr(request).encode()).hexdigest()
        refuse_to_replace(
            output, force, lambda old: read_stored(old).training.get("recipe") == recipe
        )
        checkpoint = fit.checkpoint(path, request, group)
        if checkpoint.resumed:
            group.say(f"Resuming from {path}")
        elif group.rank == 0:
            checkpoint.save()  # An output that cannot be written fails now, and not at the end.
        fit.run(settings, group, checkpoint)
    if group.rank > 0:
        return Verdict(True, "")

    # The tests step a few small cells, which a CPU does faster.
    place = torch.device("cpu") if device == "auto" else group.device
    stepper = runnable(ModelFile(networks, info, {}), place, backend, compile)
    errors, objections, lines = verdict.judge(networks, stepper, held)
    account = {
        "calculators": sorted({str(dataset.origin.get("calculator")) for dataset in datasets}),
        "pairs": len(pairs),
        "recipe": recipe,
        "steps": {name: stage["steps"] for name, stage in checkpoint.stages.items()},
        "errors": errors,
        "objections": objections,
        "samples": samples(trajectories),
    }
    write_model(output, ModelFile(networks, info, account))
    path.unlink(missing_ok=True)
    lines.append(f"Wrote {output} after {time.monotonic() - started:.0f} s.")
    if objections:
        lines.append(
            f"The model is NOT fit to run: {'; '.join(objections)}. Train for longer, generate "
            "more data, or use a shorter time step."
        )
    else:
        words = ["i-pi-symplectic", "learn", "--from", str(output), "--data", *map(str, folders)]
        lines.append(
            "The model passed these short tests. They rule out a broken model, but they do not "
            "measure a slow drift. To measure it against the potential, and mend it:\n"
            f"    {shlex.join([*words, '--calculator', 'SPEC', '-o', 'proven.safetensors'])}"
        )
    return Verdict(not objections, "\n".join(lines))


def require_free(output: Path, force: bool) -> None:
    """Refuse to write a model over a folder, or over a file that is not a built-in model."""

    def is_model(path: Path) -> bool:
        try:
            read_stored(path)
        except ModelError:
            return False
        return True

    if output.is_dir():
        raise InputError(f"{output} is a folder; name a file, such as model.safetensors")
    refuse_to_replace(output, force, is_model)


def read_builtin(source: str, kind: str) -> ModelFile:
    """Read the model of ``--from``, which must be of the ``--kind``."""
    path = builtin_path(source)
    if path is None:
        raise ModelError(f"--from must be a built-in model file or name, got {source}")
    start = read_model(path)
    if kind not in ("auto", own := start.networks.architecture.kind):
        raise ModelError(f"{source} is {own}, and --from keeps its kind; drop --kind or --from")
    start.networks.float()
    return start


def _charge_values(
    options: TrainingOptions, earlier: ModelFile | None, masses: dict[int, float]
) -> dict[int, float]:
    if earlier:
        return earlier.info.charges.values if earlier.info.charges else {}
    symbols = [chemical_symbols[z] for z in masses]
    if options.charges and options.charges.keys() != set(symbols):
        raise InputError(
            f"--charges must name each element of the data, {' '.join(symbols)}, got "
            f"{' '.join(options.charges)}"
        )
    return {z: options.charges[chemical_symbols[z]] for z in masses} if options.charges else {}


def _drift_weight(options: TrainingOptions, explicit: bool, pairs: Pairs) -> float:
    """Return the weight of the drift loss, and refuse data that is too short for it."""
    asked = options.drift_weight
    if explicit:
        if asked != 0 and not any(frame_gap(t, pairs.timestep) for t in pairs.trajectories):
            raise InputError(
                "an explicit model drifts unless its data has trajectories of a step and a half "
                "and seven frames, with two or more in a step; generate such data, or give --kind "
                "implicit"
            )
    elif not pairs.has_runs():
        lacking = "trajectories that are a third longer than one step, with three frames in a step"
        if asked:
            raise InputError(f"--drift-weight needs {lacking}; generate such data, or drop it")
        if asked is None:
            _LOG.info(f"The drift loss is left out, since it needs {lacking}.")
        return 0.0
    return (1.0 if explicit else _DRIFT_WEIGHT) if asked is None else asked


def _settings(options: TrainingOptions, explicit: bool, drift_weight: float) -> FitSettings:
    steps = options.steps or (math.inf if options.time_limit else DEFAULT_STEPS)
    guess = max(1, _GUESS_STEPS * steps, min(0.4 * steps, 800))
    settings = FitSettings(
        steps=(steps, guess / 2, guess),
        rate=options.learning_rate or (_FINE_TUNING_RATE if options.start else _RATE),
        weight_decay=options.weight_decay,
        batch_atoms=options.batch_atoms,
        seconds=options.time_limit or math.inf,
        power={"mae": 1.0, "mse": 2.0}[options.loss],
        position_weight=_POSITION_WEIGHT,
        virial_weight=options.virial_weight,
        drift_weight=drift_weight,
        seed=options.seed,
    )
    if not explicit:
        late = options.drift_weight is None and not options.start
        return dataclasses.replace(settings, drift_from=LATE_DRIFT if late else 0.0)
    return dataclasses.replace(
        settings,
        steps=(steps, 0 if options.start else EXPLICIT_SETTINGS.steps[1], 0),
        position_weight=EXPLICIT_SETTINGS.position_weight,
        drift_from=0.0 if options.start else EXPLICIT_SETTINGS.drift_from,
        variance_power=EXPLICIT_SETTINGS.variance_power,
    )


def common_timestep(datasets: Sequence[Dataset]) -> float:
    """Return the long step in fs that all these sets were made for; 0 if there are none."""
    steps = sorted({dataset.timestep for dataset in datasets})
    if len(steps) > 1:
        raise InputError(f"the data sets were made for steps of {steps} fs; choose with --timestep")
    return max(steps, default=0.0)


def _require_same_elements(source: str, start: ModelFile, masses: dict[int, float]) -> None:
    if start.info.numbers != tuple(masses):
        names = [" ".join(chemical_symbols[z] for z in zs) for zs in (start.info.numbers, masses)]
        raise ModelError(
            f"{source} knows {names[0]}, but the data holds {names[1]}; fine-tuning needs "
            "the same elements, so drop --from"
        )
