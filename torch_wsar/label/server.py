"""Serve the page on loopback, to whoever has the token in its address."""

import asyncio
import inspect
import secrets
import socket
import threading
import webbrowser
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from torch_wsar.label.calls import Calls
from torch_wsar.label.rounds import Rounds
from torch_wsar.label.store import Store
from torch_wsar.label.study import Study
from torch_wsar.report.page import document
from torch_wsar.report.viewer import as_script, assets

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def _page(name: str) -> str:
    scripts, style = assets()
    body, own_style, *own = (
        (_STATIC / file).read_text(encoding="utf-8")
        for file in ("page.html", "page.css", "labeller.js", "panel.js")
    )
    allowed = "connect-src 'self'; media-src 'self'"
    return document(f"{name} · wsar-label", style + own_style, body, [*scripts, *own], allowed)


def application(calls: Calls, study: Study, token: str) -> web.Application:
    page = _page(study.root.name)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        """Any port will do, since a tunnel may change it."""
        host = request.headers.get("Host", "")
        if host.rsplit(":", 1)[0] not in ("127.0.0.1", "localhost"):
            raise web.HTTPForbidden(text="The host must be 127.0.0.1 or localhost.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="Another site cannot use this page.")
        if not secrets.compare_digest(
            request.query.get("token", "").encode(errors="replace"), token.encode()
        ):
            raise web.HTTPForbidden(text="Open the whole address that wsar-label printed, with its token.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def home(_: web.Request) -> web.Response:
        return web.Response(text=page, content_type="text/html")

    async def video(request: web.Request) -> web.FileResponse:
        if (path := study.videos.get(request.query.get("name", ""))) is None:
            raise web.HTTPNotFound
        return web.FileResponse(path)

    async def call(request: web.Request) -> web.Response:
        if not inspect.ismethod(method := getattr(calls, request.match_info["call"], None)):
            raise web.HTTPNotFound
        try:
            answer = await asyncio.to_thread(method, **await request.json())
        except (ValueError, OSError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except (TypeError, KeyError) as error:
            raise web.HTTPBadRequest(text=f"The request is malformed: {error!r}") from None
        return web.Response(text=as_script(answer), content_type="application/json")

    app = web.Application(middlewares=[guard])
    app.add_routes([web.get("/", home), web.get("/video", video), web.post("/{call:[a-z]+}", call)])
    return app


def serve(config: Mapping[str, Any], overrides: Sequence[str]) -> None:
    """Until it is interrupted. ``overrides`` are for training."""
    with socket.create_server(("127.0.0.1", config["port"])) as listener:
        study, token = Study(config["data"], config["output"]), secrets.token_urlsafe(24)
        rounds = Rounds(Store(study), config["data"], overrides)
        app = application(Calls(rounds, config["spot_checks"], config["seed"]), study, token)
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/?token={token}"
        print(f"Labels are saved in {study.folder}. Ctrl+C ends this. The page is at\n{address}", flush=True)
        if config["open"]:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        try:
            web.run_app(app, sock=listener, print=None, access_log=None, shutdown_timeout=1)
        finally:
            rounds.stop()
