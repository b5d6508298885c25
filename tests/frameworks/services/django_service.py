# mypy: disable-error-code="import-untyped"
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import re_path
from report import report


def bind(request: HttpRequest) -> HttpResponse:
    body = request.body
    fields = [(name, it) for source in (request.GET, request.POST) for name, values in source.lists() for it in values]
    report(request.headers.get("x-case"), request.method, fields, body)
    return HttpResponse(status=204)


urlpatterns = [re_path("", bind)]
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"])
app = get_wsgi_application()
