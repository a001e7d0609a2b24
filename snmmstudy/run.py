"""The Hydra entry point: ``python -m snmmstudy.run +experiment=semiparam``."""

import argparse
import math
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from snmmstudy.cli.console import collect_seldom, plain_errors, stop_on_sigterm
from snmmstudy.cli.sweep import Sweep, point_folder
from snmmstudy.config.constants import unset_constants
from snmmstudy.config.experiments import EXPERIMENTS
from snmmstudy.config.reading import unread
from snmmstudy.config.settings import Settings, differences, flatten, parse, unknown_key
from snmmstudy.errors import InputError
from snmmstudy.runs.plan import Plan

_PACKAGE = Path(__file__).resolve().parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a checkout
# A sweep's jobs may run on other machines, which the environment reaches.
_SWEEP_DIR = "SNMMSTUDY_SWEEP_DIR"
_TEXT_KEYS = {
    "output_dir",
    "covariates",
    "curve_by",
    "truth.fit",
    "auction.item",
    "auction.cache",
    "auction.sha256",
} | {f"data.{key}" for key in ("path", "subject", "time", "response", "cluster", "sheet", "censored", "encoding")}
_NOT_TEXT = re.compile(r"(?<![^\[,]) *([+-]?(?:[\d_.]+(?:e[+-]?\d+)?|inf)|nan|true|false) *(?![^\],])", re.IGNORECASE)

OmegaConf.register_new_resolver("divide", lambda a, b: a / b, replace=True)
ConfigStore.instance().store("constants", unset_constants())  # config.yaml includes it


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


def as_typed(word: str) -> str:
    """An override, with names and paths quoted where Hydra would read 1.10 or 2024_01 as a number."""
    key, equals, value = word.partition("=")
    if key.lstrip("+") not in _TEXT_KEYS or re.search("['\"$]", value):
        return word
    return key + equals + _NOT_TEXT.sub(r"'\1'", value)


def _settings(config: DictConfig) -> Settings:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return parse(values)


def compose(overrides: Sequence[str]) -> Settings:
    """The settings that these command-line words give."""
    if GlobalHydra.instance().is_initialized():
        return _settings(hydra.compose("config", list(map(as_typed, overrides))))
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(overrides)


def _plan(overrides: Sequence[str], settings: Settings | None = None) -> Plan:
    settings = settings or compose(overrides)
    defaults = _defaults(settings)
    plan = _studies(overrides, settings, defaults)
    typed = [key.lstrip("+~") for key in _choices(overrides)]
    given = [key for key in typed if key.partition(".")[0] in Settings.model_fields]
    given += differences(flatten(defaults.model_dump()), flatten(settings.model_dump()))  # as a file may set them
    return replace(plan, unread=unread(given, [part.settings for part in plan.parts or [plan]]))


def _defaults(settings: Settings) -> Settings:
    """The experiment's own, with a stand-in for each setting that has none."""
    words = [f"++{key}={value}" for key, value in settings.experiment.needs.items()]
    return compose([f"+experiment={settings.name}", *words])


def _studies(overrides: Sequence[str], settings: Settings, defaults: Settings) -> Plan:
    """The plan with its parts, or with its departures from the paper."""
    if settings.experiment.parts:
        own = [word for word in overrides if not word.startswith("+experiment=")]
        found = settings.experiment.parts(
            settings.model_dump(), lambda name: compose([f"+experiment={name}", *own]).model_dump()
        )
        parts = {label: parse(values) for label, values in found.items()}
        # A part warns of no setting, since another part may read it.
        return Plan(settings, [], [replace(_studies([], x, _defaults(x)), label=label) for label, x in parts.items()])
    if not settings.experiment.is_the_papers:
        return Plan(settings)
    changed = differences(defaults.identity(), settings.identity())
    return Plan(settings, [key for key in changed if key.split(".")[0] not in ("seed", "joint")])


def _choices(words: Sequence[str]) -> dict[str, list[str]]:
    """Each override's key, and the values that it takes. Of two that set one key, the later counts."""
    parsed = [item for item in OverridesParser.create().parse_overrides(list(words)) if not item.is_hydra_override()]
    last = {item.get_key_element().lstrip("+"): item for item in parsed}
    return {item.get_key_element(): _values(item) for item in last.values()}


def _values(item: Override) -> list[str]:
    if not item.is_sweep_override():
        return [item.get_value_element_as_str()]
    texts = list(item.sweep_string_iterator())
    sweep: Any = item.value()
    if not item.is_range_sweep() or all(isinstance(x, int) for x in (sweep.start, sweep.stop, sweep.step)):
        return texts
    # Hydra adds up binary fractions, which gives 0.30000000000000004, or a last value a hair below the stop.
    digits = 11 - math.floor(math.log10(max(abs(sweep.start), abs(sweep.step))))
    return [repr(value + 0.0) for text in texts if (value := round(float(text), digits)) != sweep.stop]


class SweepPlanner(Callback):
    """Checks every point of a multirun before any is fitted, and gives the sweep its folder."""

    held = ExitStack()

    def on_multirun_start(self, config: DictConfig, **keywords: Any) -> None:
        # Hydra turns an exception here into a warning and goes on, but lets an exit through.
        try:
            with plain_errors(), _translated():
                self._open(config)
        except Exception:
            raise SystemExit(traceback.format_exc()) from None

    def _open(self, config: DictConfig) -> None:
        _find_modules(config.hydra)
        words = [f"{key}={values}" for key, values in (config.hydra.sweeper.get("params") or {}).items()]
        sweep = Sweep(_choices([*words, *_words(config.hydra)]), _plan)
        self.held.enter_context(sweep.opened())
        os.environ[_SWEEP_DIR] = str(sweep.folder.resolve())
        # The jobs get the very values that were checked.
        with read_write(config), open_dict(config):
            config.hydra.sweeper.params = None
            config.hydra.overrides.task = [f"{key}={','.join(values)}" for key, values in sweep.choices.items()]


def _words(details: Any) -> list[str]:
    """The command line's overrides, with their interpolations as written."""
    return list(map(str, OmegaConf.to_container(details.overrides.task, resolve=False) or ()))


def _find_modules(details: Any) -> None:
    """A `_target_` may name a module that lies beside its YAML file."""
    sources = [source.path for source in details.runtime.config_sources if source.provider == "command-line"]
    sys.path += [path for path in sources if path not in sys.path]


@plain_errors()  # before Hydra adds a line of its own
@_translated()
def job(config: DictConfig) -> None:
    """One run, or one point of a sweep."""
    settings, details, folder = _settings(config), HydraConfig.get(), None
    _find_modules(details)
    if _SWEEP_DIR in os.environ:
        run = {key: values[0] for key, values in _choices(_words(details)).items()}
        folder = point_folder(Path(os.environ[_SWEEP_DIR]), run)
        if not details.launcher["_target_"].endswith("BasicLauncher"):  # the points run side by side
            share = details.launcher.get("cpus_per_task") or 1
            settings = settings.model_copy(
                update={"n_jobs": share if settings.n_jobs < 0 else min(settings.n_jobs, share)}
            )
    plan = _plan(_words(details), settings)

    from snmmstudy.cli import pipeline  # the heavy imports wait until the settings are known to be good

    if folder is None:
        pipeline.warn_of_unread(plan.unread)
        pipeline.refuse_hopeless(pipeline.execute(plan))
    else:  # the sweep does both for all its points
        pipeline.execute(plan, folder, settings.point_reports or not settings.experiment.stores_rows)


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 argparse checks help texts as they are added, and one of Hydra 1.3's is a lazy object.

    `hydra.main` builds its parser itself and has no option for it, so it cannot start there without this.
    """
    parser: Any = argparse.ArgumentParser
    if (check := getattr(parser, "_check_help", None)) is not None:
        parser._check_help = lambda self, action: check(self, action) if isinstance(action.help, str) else None
    try:
        yield
    finally:
        if check is not None:
            parser._check_help = check


def main() -> None:
    """Run what the command line asks for."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra hands its errors over
    os.environ.pop(_SWEEP_DIR, None)
    sys.argv[1:] = map(as_typed, sys.argv[1:])
    stop_on_sigterm()
    collect_seldom()
    with plain_errors(), _translated(), _lazy_help_allowed(), SweepPlanner.held:
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)()
        if _SWEEP_DIR in os.environ:
            from snmmstudy.cli import pipeline

            pipeline.publish(folder := Path(os.environ.pop(_SWEEP_DIR)))
            pipeline.refuse_hopeless(folder)


if __name__ == "__main__":
    # Hydra's callback and its launchers know this module by its real name.
    from snmmstudy import run

    run.main()
