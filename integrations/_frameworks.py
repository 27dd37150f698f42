"""Where the `FRAMEWORK` of each is, by a module that is loaded if an app uses it.

Of two that take an app for theirs, the first has it.
"""

FRAMEWORKS = {
    "fastapi": ".fastapi.framework",
    "starlette.routing": ".starlette.framework",
    "flask": ".flask.framework",
    "werkzeug": ".werkzeug",
    "django.core.handlers.base": ".django.framework",
}
