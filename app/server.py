"""Runs Streamlit in this process, so that it cannot outlive the command."""

import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import plotly.graph_objects as go
import streamlit as st
from starlette.middleware import Middleware

from pwavedb.app import sign_in
from pwavedb.app.drawing import LOOK
from pwavedb.app.gate import SecretGate, TeamGate
from pwavedb.app.main import ADDRESSES
from pwavedb.platform.types import Role, Team

SCRIPT = Path(__file__).with_name("main.py")
# These win over the environment and over any config.toml of the user's.
OPTIONS = {
    "browser.gatherUsageStats": False,
    "server.headless": True,
    "server.showEmailPrompt": False,
    "server.baseUrlPath": "",
    "server.enableCORS": True,
    "server.enableXsrfProtection": True,
    "server.enableStaticServing": False,
    "server.enableAgentApi": False,
    # In megabytes. Only risk models are uploaded, and they stay in memory.
    "server.maxUploadSize": 1,
    "server.fileWatcherType": "none",
    # A header that is named here would take the place of the sign-in.
    "server.trustedUserHeaders": "{}",
    "secrets.files": [],
    "global.developmentMode": False,
    "global.disableWidgetStateDuplicationWarning": True,
    "runner.magicEnabled": False,
    # A full collection after each click would stop everyone's pages for a while.
    "runner.postScriptGC": False,
    "logger.level": "warning",
    "logger.hideWelcomeMessage": True,
    "client.showErrorDetails": "none",
    "client.showErrorLinks": False,
    "client.toolbarMode": "minimal",
    # Streamlit's own CSV would let a spreadsheet run a cell as a formula.
    "client.disableDataExport": True,
    "theme.base": "light",
    "theme.primaryColor": "#0072B2",
    "theme.baseFontSize": 15,
}


def run_for_one(address: str, port: int, secret: str, role: Role) -> None:
    sign_in.own_role = role
    app = st.App(SCRIPT, middleware=[Middleware(SecretGate, secret, port)])
    _run(app, _options(address, port, [address, "localhost"]))


def run_for_team(team: Team, client_secret: str) -> None:
    config = team.config
    options = _options(config.listen, config.port, [urlsplit(config.url).hostname or ""])
    if config.tls.certificate is not None:
        options["server.sslCertFile"] = str(config.tls.certificate)
        options["server.sslKeyFile"] = str(config.tls.key)
    sign_in.team = team

    @asynccontextmanager
    async def lifespan(app: st.App) -> AsyncIterator[None]:
        with team.snapshot_following():
            yield

    gate = Middleware(TeamGate, team, client_secret, ADDRESSES)
    _run(st.App(SCRIPT, middleware=[gate], lifespan=lifespan), options)


def _run(app: st.App, options: dict[str, Any]) -> None:
    # Plotly loads each part at its first use, for which the first page would wait.
    go.Figure([{}], {"template": {"layout": LOOK}, "shapes": [{}]}).to_json()
    gc.freeze()  # The collector need not search the libraries again.
    with suppress(KeyboardInterrupt):  # That is how a server is meant to end.
        app.run(config=options)


def _options(address: str, port: int, hosts: list[str]) -> dict[str, Any]:
    return OPTIONS | {
        "server.address": address,
        "server.port": port,
        "server.allowedHosts": hosts,
        "browser.serverAddress": hosts[0],
        "browser.serverPort": port,
    }
