"""The Hydra entry point: ``python -m snmmstudy.run +experiment=semiparam``."""

import itertools
import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from snmmstudy.console import plain_errors
from snmmstudy.errors import InputError
from snmmstudy.settings import EXPERIMENTS, Settings, differences, parse, unknown_key
from snmmstudy.study.plan import PAPER_PARTS, Plan, Sweep

_PACKAGE = Path(__file__).resolve().parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a checkout
# A sweep's jobs may run on other machines, which the environment reaches.
_SWEEP_DIR, _SWEEP_KEYS = "SNMMSTUDY_SWEEP_DIR", "SNMMSTUDY_SWEEP_KEYS"

OmegaConf.register_new_resolver("divide", lambda a, b: a / b, replace=True)


@contextmanager
def _translated() -> Iterator[None]:
    """Hydra's errors, in the user's terms."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        options = error.options or (EXPERIMENTS if group == "experiment" else ())
        hint = f"choose from: {', '.join(options)}" if options else "check the spelling, and --config-dir"
        raise InputError(f"unknown {group or 'config'} {name!r}; {hint}") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        text = str(error) or str(error.__cause__)
        if found := re.match(r"Could not override '([^']+)'", text):
            raise unknown_key(found[1]) from None
        word = error.override if isinstance(error, OverrideParseException) else None
        if word or (word := next(iter(re.findall(r"Ambiguous value for argument '(.*)'", text)), None)):
            key, _, value = word.partition("=")
            raise InputError(
                f"cannot read {word!r}; write a list as '{key}=[a,b]', add -m to sweep, and quote text with commas, "
                f"accents, brackets or '=' twice: \"{key}='{value or 'text'}'\""
            ) from None
        raise InputError(" ".join(text.split("\n\n")[0].split())) from None


def _settings(config: DictConfig) -> Settings:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return parse(values)


def compose(overrides: Sequence[str]) -> Settings:
    """The settings that these command-line words give."""
    if GlobalHydra.instance().is_initialized():
        return _settings(hydra.compose("config", list(overrides)))
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(overrides)


def _plan(settings: Settings, overrides: Sequence[str]) -> Plan:
    if settings.name == "paper":
        own = [word for word in overrides if not word.startswith("+experiment=")]
        parts = {name: [f"+experiment={name}", *own] for name in PAPER_PARTS}
        return Plan(settings, [], [_plan(compose(words), words) for words in parts.values()])
    if settings.name not in PAPER_PARTS:
        return Plan(settings)
    changed = differences(compose([f"+experiment={settings.name}"]).identity(), settings.identity())
    return Plan(settings, [key for key in changed if key.split(".")[0] not in ("seed", "joint")])


def _choices(words: Sequence[str]) -> dict[str, list[str]]:
    """Each override's key, and the values that it takes."""
    parsed = OverridesParser.create().parse_overrides(list(words))
    return {
        item.get_key_element(): list(item.sweep_string_iterator())
        if item.is_sweep_override()
        else [item.get_value_element_as_str()]
        for item in parsed
        if not item.is_hydra_override()
    }


class SweepPlanner(Callback):
    """Checks every point of a multirun before any is fitted, and gives the sweep its folder."""

    sweep: Sweep | None = None

    def on_multirun_start(self, config: DictConfig, **keywords: Any) -> None:
        # Hydra turns an exception here into a warning, but lets an exit through.
        with plain_errors(), _translated():
            words = [f"{key}={values}" for key, values in (config.hydra.sweeper.get("params") or {}).items()]
            choices = _choices([*words, *config.hydra.overrides.task])
            keys = [key for key, values in choices.items() if len(values) > 1]
            if "output_dir" in keys:
                raise InputError("output_dir is the folder of the whole sweep; put a path with commas in quotes")
            points = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
            settings = [compose([f"{key}={value}" for key, value in point.items()]) for point in points]
            sweep = SweepPlanner.sweep = Sweep.of(settings, [{key: point[key] for key in keys} for point in points])
            sweep.open()
            os.environ[_SWEEP_DIR], os.environ[_SWEEP_KEYS] = str(sweep.folder.resolve()), json.dumps(keys)


@plain_errors()  # before Hydra adds a line of its own
@_translated()
def job(config: DictConfig) -> None:
    """One run, or one point of a sweep."""
    settings, details, folder = _settings(config), HydraConfig.get(), None
    # A _target_ may name a module that lies beside its YAML file.
    sys.path += [source.path for source in details.runtime.config_sources if source.provider == "command-line"]
    if _SWEEP_KEYS in os.environ:
        choices = _choices(details.overrides.task)
        point = {key: choices[key][0] for key in json.loads(os.environ[_SWEEP_KEYS])}
        folder = Path(os.environ[_SWEEP_DIR]) / Sweep.folder_name(point)
        if not details.launcher["_target_"].endswith("BasicLauncher"):  # the points run side by side
            share = details.launcher.get("cpus_per_task") or 1
            settings = settings.model_copy(
                update={"n_jobs": share if settings.n_jobs < 0 else min(settings.n_jobs, share)}
            )
    plan = _plan(settings, details.overrides.task)

    from snmmstudy import pipeline  # the heavy imports wait until the settings are known to be good

    pipeline.execute(plan, folder)


def main() -> None:
    """Run what the command line asks for."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra hands its errors over
    os.environ.pop(_SWEEP_KEYS, None)
    with plain_errors(), _translated():
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)()
        if SweepPlanner.sweep is not None:
            from snmmstudy import pipeline

            pipeline.publish(SweepPlanner.sweep.folder)


if __name__ == "__main__":
    # Hydra's callback and its launchers know this module by its real name.
    from snmmstudy import run

    run.main()
