from fastapi import FastAPI, Request
from report import report

app = FastAPI()


@app.api_route("/{path:path}", methods=["GET", "POST", "PUT", "PATCH", "DELETE"], status_code=204)
async def bind(request: Request) -> None:
    body = await request.body()
    async with request.form() as form:
        texts = [(name, value) for name, value in form.multi_items() if isinstance(value, str)]
    report(request.headers.get("x-case"), request.method, request.query_params.multi_items() + texts, body)
