import hashlib
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snmmstudy import InputError
from snmmstudy.data.auction import download, live_prices, load_auctions
from tests.helpers import cli, shared

PALM = "Palm Pilot M515 PDA"


def test_the_proxy_rule():
    bids = [(20, "ann"), (30, "ann"), (12, "bob"), (30, "bob"), (30.5, "cy"), (200, "bob"), (150, "ann")]
    assert live_prices(*zip(*bids, strict=True), opening=10) == [10, 10, 12.5, 30, 30.5, 31.5, 152.5]


@given(st.lists(st.tuples(st.integers(100, 900_000), st.sampled_from("abc")), min_size=1))
def test_prices_never_fall_or_pass_the_top_bid(bids):
    amounts = [cents / 100 for cents, _ in bids]
    prices = live_prices(amounts, [name for _, name in bids], 1.0)
    assert np.all(np.diff(prices) >= 0) and np.all(prices <= np.maximum.accumulate(amounts))


def test_the_papers_auctions():
    bids, n_found, n_matching = load_auctions(shared("data/auction.csv"), PALM, 7)
    assert (bids["auction"].nunique(), len(bids), n_found) == (183, 3821, 194) and n_matching >= 184
    assert "bidder" not in bids


@pytest.fixture
def archive(tmp_path):
    """Made-up bids in the public archive's form, for testing the plumbing only."""
    rng, rows = np.random.default_rng(0), []
    for auction in range(20):
        times = np.sort(rng.uniform(0, 3, 12))
        for k, (time, bid) in enumerate(zip(times, np.sort(20 + 30 * times * rng.uniform(0.8, 1.2, 12)), strict=True)):
            rows.append([auction, round(bid, 2), time, f"secret_name{k}", 0, 5, 100, "Toy", "3 day auction"])
    columns = ["auctionid", "bid", "bidtime", "bidder", "bidderrate", "openbid", "price", "item", "auction_type"]
    with zipfile.ZipFile(path := tmp_path / "bids.zip", "w") as file:
        file.writestr("Online Auctions/auction.csv", pd.DataFrame(rows, columns=columns).to_csv(index=False))
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=str(tmp_path)))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield path, f"http://127.0.0.1:{server.server_port}/bids.zip", hashlib.sha256(path.read_bytes()).hexdigest()
    server.shutdown()
    server.server_close()


def test_the_download_is_checked_and_cached(archive, tmp_path):
    path, url, digest = archive
    with pytest.raises(InputError, match="SHA-256.*data.path"):
        download(url, "0" * 64, str(tmp_path / "cache"))
    first = download(url, digest, str(tmp_path / "cache"))
    path.unlink()
    assert download(url, digest, str(tmp_path / "cache")) == first
    with pytest.raises(InputError, match="download failed.*zenodo.*data.path"):
        download(url, digest, str(tmp_path / "other"))
    with pytest.raises(InputError, match="choose from: Toy"):
        load_auctions(first, PALM, 7)


def test_the_study_runs_on_another_item_and_shows_no_bidder(archive, tmp_path):
    _, url, digest = archive
    words = [
        f"auction.url='{url}'",
        f"auction.sha256='{digest}'",
        f"auction.cache={tmp_path}/cache",
        "auction.item=Toy",
        "auction.days=3",
    ]
    done = cli(
        "+experiment=auction", *words, "dictionary=auto", "joint.max_iterations=100", f"output_dir={tmp_path}/out"
    )
    assert "published" not in done.stdout and "closing price" in done.stdout
    assert pd.read_csv(tmp_path / "out/parameters.csv")["parameter"].tolist()[-4:] == [
        "rho12",
        "rho13",
        "rho23",
        "sigma2",
    ]
    files = [path.read_bytes() for path in (tmp_path / "out").rglob("*.*")]
    files += [zipfile.ZipFile(path).read("header.json") for path in (tmp_path / "out").glob("*.zip")]
    assert not any(b"secret_name" in content for content in files)
