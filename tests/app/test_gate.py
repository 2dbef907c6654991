"""What the servers answer, with a stand-in for Streamlit that would answer everything."""

import json
import time
from pathlib import Path

import pytest
import streamlit
from starlette.datastructures import Headers

from pwavedb.app.gate import SecretGate, TeamGate
from pwavedb.app.main import ADDRESSES
from pwavedb.app.main import __file__ as script
from pwavedb.platform.types import Team

HOST, SECRET = "127.0.0.1:8501", "a-secret"
CONFIG = f"""
study = "study.duckdb"
url = "http://{HOST}"
provider = {{discovery_url = "https://provider.invalid/", client_id = "pwavedb"}}
viewers.groups = ["viewers"]
blinded_reviewers.groups = ["blinded"]
"""
# The present route of downloads, and some that they might move to.
DOWNLOADS = ("/media/1f.csv", "/_stcore/media/1f.csv", "/files/1f", "/sql/1f.csv", "/static/1f.csv")
UPLOAD = "/_stcore/upload_file/a-1/b-2"


async def everything(scope, receive, send):
    if scope["type"] == "websocket":
        return await send({"type": "websocket.accept"})
    headers = [(b"content-disposition", b'attachment; filename="table.csv"')]
    return await send({"type": "http.response.start", "status": 200, "headers": headers})


def ask(gate, address, kind="http", method="GET", **headers):
    """Return the first message of the answer."""
    path, _, query = address.partition("?")
    scope = {"type": kind, "scheme": "http", "method": method, "path": path}
    scope |= {"query_string": query.encode(), "headers": Headers({"host": HOST} | headers).raw}
    sent = []

    async def send(message):
        sent.append(message)

    with pytest.raises(StopIteration):
        gate(scope, None, send).send(None)
    return sent[0]


def connects(gate, path="/_stcore/stream", **headers):
    return ask(gate, path, "websocket", **headers)["type"] == "websocket.accept"


@pytest.fixture
def own():
    return SecretGate(everything, SECRET, 8501)


@pytest.mark.parametrize("path", ["/", "/sql", "/static/js/index.js", *DOWNLOADS])
def test_without_the_secret_nothing_is_served(own, path):
    for query in ("", "?token=", "?token=a-secre", "?token=%C3%A4"):
        assert ask(own, path + query)["status"] == 403
    for cookie in ("pwavedb_8501=", "pwavedb_8501=other", f"pwavedb_8502={SECRET}"):
        assert ask(own, path, cookie=cookie)["status"] == 403
    assert ask(own, path, cookie=f"pwavedb_8501={SECRET}")["status"] == 200


def test_the_secret_moves_from_the_address_to_a_cookie_that_no_script_reads(own):
    answer = Headers(raw=ask(own, f"/review?recording=3&token={SECRET}")["headers"])
    assert answer["location"] == f"http://{HOST}/review?recording=3"
    assert answer["set-cookie"].startswith(f"pwavedb_8501={SECRET}; HttpOnly")


def test_the_websocket_needs_the_secret_and_the_apps_own_page(own):
    cookie = f"pwavedb_8501={SECRET}"
    assert connects(own, cookie=cookie, origin=f"http://{HOST}")
    assert not connects(own, origin=f"http://{HOST}")
    assert not connects(own, cookie=cookie, origin="http://127.0.0.1:9000")


@pytest.fixture
def shared_gate(tmp_path):
    (tmp_path / "team.toml").write_text(CONFIG)
    team = Team(tmp_path / "team.toml")
    gate = TeamGate(everything, team, SECRET, ADDRESSES)
    gate.cookies = {"other": f"{team.cookie}=other"}
    for group in ("viewers", "blinded", "strangers"):
        key = team.sign_in({"sub": group, "iat": time.time(), "groups": [group]})
        gate.cookies[group] = f"{team.cookie}={key}"
    return gate


@pytest.mark.parametrize("path", DOWNLOADS)
def test_a_download_is_guarded_and_logged_wherever_it_is_served(shared_gate, tmp_path, path):
    assert ask(shared_gate, path)["status"] == 403
    for browser, status in (("blinded", 403), ("strangers", 403), ("other", 403), ("viewers", 200)):
        assert ask(shared_gate, path, cookie=shared_gate.cookies[browser])["status"] == status
    last = json.loads((tmp_path / "access.log").read_text().splitlines()[-1])
    assert (last["event"], last["detail"]) == ("downloaded", "table.csv")


@pytest.mark.parametrize("method", ["PUT", "DELETE"])
def test_a_model_is_uploaded_only_by_someone_who_sees_the_whole_study(shared_gate, method):
    assert ask(shared_gate, UPLOAD, method=method)["status"] == 403
    for browser, status in (("blinded", 403), ("strangers", 403), ("other", 403), ("viewers", 200)):
        cookie = shared_gate.cookies[browser]
        assert ask(shared_gate, UPLOAD, method=method, cookie=cookie)["status"] == status


def test_the_pages_shell_and_streamlits_own_files_are_public_and_no_more(shared_gate):
    static = Path(streamlit.__file__).with_name("static")
    files = [f"/{f.relative_to(static).as_posix()}" for f in static.glob("static/*/*")]
    assert len(files) > 50
    for path in ("/", "/sql", "/review/_stcore/health", *files):
        assert ask(shared_gate, path)["status"] == 200
    for path in ("/_stcore/metrics", "/static/js/../../media/1f.csv", "/sql\n", "/app/static/a"):
        assert ask(shared_gate, path)["status"] == 403
    viewer = shared_gate.cookies["viewers"]
    for method, path in (("PUT", "/sql"), ("POST", UPLOAD), ("PUT", f"{UPLOAD}/../../../sql")):
        assert ask(shared_gate, path, method=method, cookie=viewer)["status"] == 403
    assert connects(shared_gate, origin=f"http://{HOST}")
    assert not connects(shared_gate, origin="http://other.invalid")
    assert not connects(shared_gate, "/_stcore/other", origin=f"http://{HOST}")


def test_no_folder_beside_the_script_is_one_that_streamlit_runs_or_serves_on_its_own():
    assert not {"pages", "static"} & {path.name for path in Path(script).parent.iterdir()}
