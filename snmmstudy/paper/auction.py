"""The paper's third study: the auctions are read, fitted as any file is, and then cross-validated."""

import json
from functools import partial
from pathlib import Path

from snmmstudy.config.settings import Settings
from snmmstudy.data import auction
from snmmstudy.estimation.inputs.columns import Names
from snmmstudy.formats.files import sha256_of, write_text
from snmmstudy.paper import validation
from snmmstudy.runs import single_fit
from snmmstudy.runs.single_fit import Source

AUCTION = "auction.json"


def read(settings: Settings) -> tuple[Source, dict[str, str]]:
    """The auctions, from `data.path` or else a download."""
    given, options = settings.data.path, settings.auction
    path = Path(given).expanduser() if given else auction.download(options.url, options.sha256, options.cache)
    frame, n_found, n_matching = auction.load_auctions(path, options.item, options.days)
    source = Source(frame, Names("auction", "day", "root_price"), {"n_found": n_found, "n_matching": n_matching})
    return source, {"data": sha256_of(path)}


def run(settings: Settings, source: Source, folder: Path) -> None:
    """Fit and save what the folder lacks."""
    single_fit.run(settings, source, folder)
    if not (folder / AUCTION).exists():
        compared = validation.compare(settings, source.frame, partial(single_fit.fit, settings, source.names))
        write_text(folder / AUCTION, json.dumps(source.facts | compared, indent=1))
