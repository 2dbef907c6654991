"""What the server answers at all. Whatever is not named here is refused."""

import re
import secrets
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import unquote, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pwavedb.app.provider import CALLBACK, SIGN_IN, SIGN_OUT, Provider, plain_page
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.types import RefusedError, Team

HEALTH, STREAM = "/_stcore/health", "/_stcore/stream"
# Streamlit's own program, which holds nothing of a study.
PUBLIC = (
    r"/static/(js|css|media)/\w[\w.-]*",
    r"/favicon\.(png|ico)",
    r"/manifest\.json",
    r"(/\w+)?/_stcore/(health|host-config)",
)
# Where a page sends a risk model, and takes it back.
UPLOAD = re.compile(r"/_stcore/upload_file/[\w-]+/[\w-]+")
WITHOUT_THE_SECRET = (
    "To open this study, use the whole address that pwavedb printed in its terminal, "
    "with the token at its end."
)


class SecretGate:
    """For one person: the printed address holds a secret, which the browser keeps as a cookie."""

    def __init__(self, app: ASGIApp, secret: str, port: int) -> None:
        self._app, self._secret = app, secret
        # A browser shares a host's cookies among its ports.
        self._cookie = f"pwavedb_{port}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request = HTTPConnection(scope)
        known = self._is_the_secret(request.cookies.get(self._cookie))
        if scope["type"] == "websocket":
            # The page of another user's server on this computer would be sent the cookie too.
            own = request.headers.get("origin") == f"http://{request.headers.get('host')}"
            return await (self._app if known and own else _close)(scope, receive, send)
        answer: ASGIApp = self._app
        if self._is_the_secret(request.query_params.get("token")):
            answer = self._welcome(request)
        elif not known and scope["path"] != HEALTH:
            answer = plain_page(403, "No access", WITHOUT_THE_SECRET)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                _harden(MutableHeaders(scope=message))
            await send(message)

        return await answer(scope, receive, send_guarded)

    def _is_the_secret(self, given: str | None) -> bool:
        return secrets.compare_digest((given or "").encode(errors="replace"), self._secret.encode())

    def _welcome(self, request: HTTPConnection) -> Response:
        """The secret leaves the address, so that no link or screenshot passes it on."""
        response = RedirectResponse(request.url.remove_query_params("token"), 303)
        response.set_cookie(self._cookie, self._secret, httponly=True, samesite="lax")
        return response


class TeamGate:
    """For a team: a page asks who is there, but Streamlit serves a download to anyone.

    So all but the public paths need the cookie of someone who may see the whole study.
    """

    def __init__(self, app: ASGIApp, team: Team, client_secret: str, pages: Iterable[str]) -> None:
        self._app, self._team, self._provider = app, team, Provider(team, client_secret)
        self._public = re.compile("|".join([*PUBLIC, "/", *(f"/{page}/?" for page in pages)]))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request, path, url = HTTPConnection(scope), scope["path"], self._team.config.url
        if scope["type"] == "websocket":
            # For an unknown origin Streamlit would ask an outside service for its own address.
            own = path == STREAM and request.headers.get("origin") == url
            return await (self._app if own else _close)(scope, receive, send)
        answer, downloader = self._app, None
        try:
            if request.url.hostname != urlsplit(url).hostname and path != HEALTH:
                answer = self._to_its_own_address(request)
            elif path in (SIGN_IN, CALLBACK, SIGN_OUT):
                answer = self._provider.app
            elif scope["method"] in ("PUT", "DELETE") and UPLOAD.fullmatch(path):
                self._unblinded(request, "An upload.")
            elif scope["method"] not in ("GET", "HEAD"):
                raise RefusedError("The app takes no such request.")
            elif not self._public.fullmatch(path):
                downloader = self._unblinded(request, "A download.")
        except PwavedbError as error:
            answer = plain_page(403, "No access", str(error), ("Go to the study", url))

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._amend(MutableHeaders(scope=message), downloader)
            await send(message)

        return await answer(scope, receive, send_guarded)

    def _to_its_own_address(self, request: HTTPConnection) -> Response:
        """Under another name, such as localhost for 127.0.0.1, no sign-in would hold."""
        config, asked = self._team.config, request.url
        address = config.url + asked.path + (f"?{asked.query}" if asked.query else "")
        if not config.tls.proxy:
            return RedirectResponse(address, 303)
        # A proxy that hides the name would send the browser round in a circle.
        words = f"This study is at {config.url}. If that is the address that you used, tell its "
        words += "administrator that the proxy does not pass the header Host on."
        return plain_page(421, "Another address", words, ("Go to the study", address))

    def _unblinded(self, request: HTTPConnection, what: str) -> str:
        """The name of whoever asks, if they may see the whole study."""
        name = None
        with suppress(RefusedError):
            person = self._team.admit(request.cookies.get(self._team.cookie))
            if person.role != "blinded reviewer":
                return person.name
            name = person.name
        self._team.log(name, "refused", what)
        raise RefusedError("This needs a sign-in with access to the whole study.")

    def _amend(self, headers: MutableHeaders, downloader: str | None) -> None:
        _harden(headers)
        if downloader is not None:
            headers["Cache-Control"] = "no-store"
            if name := headers.get("content-disposition", "").partition("=")[2]:
                self._team.log(
                    downloader, "downloaded", unquote(name.removeprefix("utf-8''").strip('"'))
                )
        if self._team.config.https:
            cookies = headers.getlist("set-cookie")
            del headers["set-cookie"]
            for cookie in cookies:
                secure = "; secure" in cookie.lower()
                headers.append("set-cookie", cookie if secure else f"{cookie}; Secure")


def _harden(headers: MutableHeaders) -> None:
    headers["X-Frame-Options"] = "DENY"
    headers["Referrer-Policy"] = "same-origin"


async def _close(scope: Scope, receive: Receive, send: Send) -> None:
    await send({"type": "websocket.close", "code": 1008})
