"""Telling whether a decorator above `@paywall` has turned a caller away, or has answered with the goods."""

from urllib.parse import parse_qsl, urlsplit

from flask import Flask, Response, request


def gives_nothing(app: Flask, response: Response) -> bool:
    """Whether an answer in the view's place is of a kind that cannot be the goods."""
    if response.status_code >= 400 or response.status_code == 304:
        return True
    if response.status_code >= 300:
        try:
            return _leads_to_a_login(app, response.location or "")
        except ValueError:
            return False
    return request.method == "OPTIONS" and response.is_sequence and not response.get_data()


def _leads_to_a_login(app: Flask, location: str) -> bool:
    """Or to a like page. Any other redirect may be what is sold, such as a signed link."""
    target = urlsplit(location)
    ways_back = [urlsplit(value) for _, value in parse_qsl(target.query)]
    own_path = request.root_path + request.path
    if any(way.netloc == request.host or way.path == own_path for way in ways_back):
        return True
    if target.netloc not in ("", request.host):
        return False
    if target.path == own_path:
        return True
    path = target.path.removeprefix(request.root_path)
    return not target.query and any(rule.rule == path for rule in app.url_map.iter_rules())
