"""Finding, downloading and checking the fertility file. A small stand-in is served on loopback."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

import mqiv
from mqiv.datasets import _fertility, load_fertility

COLUMNS = ["worked", "hours", "morekids", "samesex", "yob", "black", "hisp", "other"]
SAMPLE = pd.DataFrame({name: [number, 1, 0] for number, name in enumerate(COLUMNS)})


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "data" / "AE.rda"
    path.parent.mkdir()
    rdata.write_rda(path, {"AE": SAMPLE.astype(float).set_axis(pd.Index(COLUMNS, dtype=object), axis=1)})
    return path


@pytest.fixture(autouse=True)
def server(source, tmp_path, monkeypatch):
    """Every test gets its own cache, and an address that leads nowhere but here."""
    state = SimpleNamespace(body=source.read_bytes(), status=200, lost=0, requests=0, cache=tmp_path / "cache" / "mqiv")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            self.send_response(state.status)
            self.send_header("Content-Length", str(len(state.body) + state.lost))
            self.end_headers()
            self.wfile.write(state.body)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        monkeypatch.delenv("MQIV_DATA_DIR", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_fertility, "URL", f"http://127.0.0.1:{http.server_port}/AE.rda")
        monkeypatch.setattr(_fertility, "SHA256", hashlib.sha256(state.body).hexdigest())
        monkeypatch.setattr(_fertility, "user_cache_path", lambda name: tmp_path / "cache" / name)
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        http.shutdown()


def test_a_given_file_or_folder_comes_first(source, server, tmp_path, monkeypatch):
    (tmp_path / "AE.rda").write_bytes(b"not the data")
    monkeypatch.setenv("MQIV_DATA_DIR", str(tmp_path))
    for path in (source, str(source), source.parent):
        assert_frame_equal(load_fertility(path), SAMPLE)
    assert server.requests == 0


def test_a_wrong_path_is_refused_and_nothing_is_downloaded(server, tmp_path):
    with pytest.raises(ValueError, match=r"elsewhere\.rda"):
        load_fertility(tmp_path / "elsewhere.rda")
    assert server.requests == 0


def test_the_data_folder_comes_before_a_download(source, server, monkeypatch):
    monkeypatch.setenv("MQIV_DATA_DIR", str(source.parent))
    assert_frame_equal(load_fertility(), SAMPLE)
    assert server.requests == 0


def test_it_is_downloaded_once(server, tmp_path, monkeypatch):
    monkeypatch.setenv("MQIV_DATA_DIR", str(tmp_path / "holds nothing"))
    for _ in range(2):
        assert_frame_equal(load_fertility(), SAMPLE)
    assert server.requests == 1
    assert [path.name for path in server.cache.iterdir()] == ["AE.rda"]


def test_a_spoilt_copy_is_replaced(server):
    load_fertility()
    (server.cache / "AE.rda").write_bytes(server.body[:-5])
    assert_frame_equal(load_fertility(), SAMPLE)
    assert server.requests == 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"body": b"<html>Log in</html>"}, "SHA-256"), ({"status": 404}, "404"), ({"lost": 9}, "could not be downloaded")],
)
def test_a_bad_download_is_refused_and_not_kept(server, fault, message):
    vars(server).update(fault)
    with pytest.raises(mqiv.DataError, match=f"{message}.*MQIV_DATA_DIR"):
        load_fertility()
    assert not server.cache.exists()


def test_offline_it_says_where_to_get_the_file(monkeypatch):
    # Bound but not listening, so the port is ours and refuses connections.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/AE.rda"
        monkeypatch.setattr(_fertility, "URL", url)
        with pytest.raises(mqiv.DataError, match=f"could not be downloaded.*from {url}.*MQIV_DATA_DIR"):
            load_fertility()


def test_a_cache_that_cannot_be_written_gives_the_remedy(server):
    server.cache.parent.write_text("a file where the folder should be")
    with pytest.raises(mqiv.DataError, match=r"could not be saved.*MQIV_DATA_DIR"):
        load_fertility()
