"""A Django project in one file, behind the WSGI middleware. In yours, the last line goes in wsgi.py.

gunicorn django_app:application --bind 127.0.0.1:8000
"""

from pathlib import Path

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, JsonResponse
from django.urls import path
from django.views.decorators.http import require_GET

from x402_pricing.integrations.wsgi import PricingMiddleware

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"])


@require_GET  # a Django view takes any method, and pricing.yaml prices only GET
def serve(request: HttpRequest, **params: str) -> JsonResponse:
    return JsonResponse(
        {"served": request.path, "payer": request.META["x402_pricing.payment"].payer}
    )


urlpatterns = [path("reports/<id>", serve), path("scores", serve), path("feed", serve)]
application = PricingMiddleware(
    get_wsgi_application(), config=Path(__file__).with_name("pricing.yaml")
)
