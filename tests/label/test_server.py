import asyncio

from aiohttp.test_utils import TestClient, TestServer

from tests.label.conftest import mark, opened
from torch_wsar.label.server import application


def answers(root, *requests):
    """The status and the text of each."""

    async def ask():
        calls, found = opened(root), []
        async with TestClient(TestServer(application(calls, calls._study, "secret"))) as client:
            for path, options in requests:
                response = await client.request("POST" if "json" in options else "GET", path, **options)
                found.append((response.status, await response.text()))
        return found

    return asyncio.run(ask())


def test_it_needs_the_token_its_own_host_and_its_own_origin(unlabelled):
    tap = {"name": "day0", "add": [mark(1, 1)]}
    found = answers(
        unlabelled,
        ("/", {}),
        ("/?token=secre", {}),
        ("/edit", {"json": tap}),
        ("/edit?token=secret", {"json": tap, "headers": {"Origin": "http://other.test"}}),
        ("/edit?token=secret", {"json": tap, "headers": {"Origin": "http://127.0.0.1:1"}}),
        ("/edit?token=secret", {"json": tap, "headers": {"Host": "localhost.test"}}),
        ("/?token=secret", {"headers": {"Host": "localhost:9000"}}),
    )
    assert [status for status, _ in found] == [403] * 6 + [200]
    assert not (unlabelled / "wsar_label" / "labels").exists()


def test_it_serves_a_studys_videos_and_no_other_file(unlabelled, tmp_path):
    (tmp_path / "private.mp4").write_text("private")
    (unlabelled / "recordings" / "day0.mp4").write_text("0123456789")
    (unlabelled / "recordings" / "day1.mp4").symlink_to(tmp_path / "private.mp4")
    found = answers(
        unlabelled,
        ("/video?token=secret&name=day0", {"headers": {"Range": "bytes=2-4"}}),
        *((f"/video?token=secret&name={name}", {}) for name in ("day1", "../private", "day2")),
        ("/recordings/day0.csv?token=secret", {}),
        ("/_command?token=secret", {"json": {}}),
    )
    assert found[0] == (206, "234")
    assert {status for status, _ in found[1:]} == {404}


def test_a_bad_request_gets_its_reason(unlabelled):
    found = answers(
        unlabelled,
        ("/recording?token=secret", {"json": {"name": "day9"}}),
        ("/edit?token=secret", {"json": {"name": "day0", "add": [{}]}}),
        ("/outlines?token=secret", {"json": {"name": "day0", "start": 5, "end": 1, "bins": 10}}),
        ("/retrain?token=secret", {"json": {}}),
    )
    for (status, text), reason in zip(
        found, ("day9", "malformed", "no such view", "nothing to learn"), strict=True
    ):
        assert status == 400
        assert reason in text
