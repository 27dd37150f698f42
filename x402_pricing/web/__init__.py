"""HTTP with no framework in it: a request, its body, route patterns, proxies and replies."""
