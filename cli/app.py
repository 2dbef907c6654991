"""The `app` command."""

import os
import socket
import threading
import time
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from pwavedb.cli.options import DEFAULT_DB, Db
from pwavedb.cli.output import say
from pwavedb.platform.errors import PwavedbError, StudyBusyError

ADDRESS = "127.0.0.1"
DEFAULT_PORT = 8501
# Flags, because they win over the environment and over any config.toml of the user's.
STREAMLIT_FLAGS = (
    f"--server.address={ADDRESS}",
    f"--server.allowedHosts={ADDRESS}",
    "--server.allowedHosts=localhost",
    f"--browser.serverAddress={ADDRESS}",
    "--browser.gatherUsageStats=false",
    "--server.headless=true",
    "--server.showEmailPrompt=false",
    "--server.baseUrlPath=",
    "--server.enableCORS=true",
    "--server.enableXsrfProtection=true",
    "--server.enableStaticServing=false",
    "--server.enableAgentApi=false",
    "--server.fileWatcherType=none",
    "--global.developmentMode=false",
    "--global.disableWidgetStateDuplicationWarning=true",
    "--runner.magicEnabled=false",
    "--logger.level=warning",
    "--logger.hideWelcomeMessage=true",
    "--client.showErrorDetails=none",
    "--client.showErrorLinks=false",
    "--client.toolbarMode=minimal",
    # Streamlit's own CSV would let a spreadsheet run a cell as a formula.
    "--client.disableDataExport=true",
    "--theme.base=light",
    "--theme.primaryColor=#0072B2",
    "--theme.baseFontSize=15",
)


def app(
    db: Db = DEFAULT_DB,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, metavar="N", help="By default 8501, or else a free port."),
    ] = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Print the address, and open no browser.")
    ] = False,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Turn review decisions off.")
    ] = False,
) -> None:
    """Open the study in the browser. Only this computer can reach it."""
    launch(db, port=port, browser=not no_browser, read_only=read_only)


def launch(
    db: Path, *, port: int | None = None, browser: bool = True, read_only: bool = False
) -> None:
    """Serve the app until Ctrl-C. It runs in this process, and so cannot outlive the command."""
    from streamlit.web.cli import main as streamlit

    from pwavedb.platform.store.database import Database
    from pwavedb.platform.views.warm_up import warm_up

    database = Database(db, wait_s=0, on_notice=say)
    if database.exists():
        with suppress(StudyBusyError):
            database.data_version()  # Refuses a file that is no study.
    else:
        say(f"There is no study at {database.path} yet. The app says how to start one.")
    _free_port(port)  # To refuse a taken port at once.
    say("Starting the app.")
    warm_up()
    port = _free_port(port)
    os.environ["PWAVEDB_DB"] = str(database.path)
    os.environ["PWAVEDB_READ_ONLY"] = "1" if read_only else ""
    threading.Thread(target=_announce, args=(port, browser), daemon=True).start()
    script = files("pwavedb.app") / "main.py"
    ports = (f"--server.port={port}", f"--browser.serverPort={port}")
    streamlit(["run", str(script), *ports, *STREAMLIT_FLAGS], standalone_mode=False)


def _free_port(asked: int | None) -> int:
    for port in (DEFAULT_PORT, 0) if asked is None else (asked,):
        try:
            with socket.create_server((ADDRESS, port)) as probe:
                return int(probe.getsockname()[1])
        except OSError as error:
            cause = os.strerror(error.errno or 0)
    raise PwavedbError(f"Port {port} cannot be used: {cause}. Leave out --port to get a free one.")


def _announce(port: int, browser: bool) -> None:
    """Give the address once the server answers."""
    import webbrowser

    while True:
        with suppress(OSError), socket.create_connection((ADDRESS, port), timeout=1):
            break
        time.sleep(0.1)
    url = f"http://{ADDRESS}:{port}"
    say(f"The app is at {url} (Ctrl-C stops it).")
    if browser:
        webbrowser.open(url)
