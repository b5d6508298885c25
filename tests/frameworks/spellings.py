"""Generates requests. Each is ordinary but for a few choices, since one that is odd throughout is always refused."""

# ruff: noqa: SIM905

import base64
import gzip
import json
import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import TypeVar
from urllib.parse import quote

from wire import Framing, Request

T = TypeVar("T")
Field = tuple[str, str]

# From the sample directory: the clerk's ids, and those of another tenant.
MINE = {
    "companyId": "c0000000-0000-4000-8000-000000000001",
    "branchId": "b0000000-0000-4000-8000-000000000001",
    "userId": "a0000000-0000-4000-8000-000000000002",
}
THEIRS = {
    "companyId": "c0000000-0000-4000-8000-000000000003",
    "branchId": "b0000000-0000-4000-8000-000000000004",
    "userId": "a0000000-0000-4000-8000-000000000004",
}

FORM, JSON, MULTIPART = "application/x-www-form-urlencoded", "application/json", "multipart/form-data"

# In these tables, @ stands for the name or the media type.
NAMES = "@[]|@[0]|@[$ne]|@[|@]|[@]|[@|a[@]|a[0][@]|a[@][]|a[@|a]@|[a]@|a.@|@.a| @|@ |\t@|@\0|@\0a|\ufeff@|@[]a|a[b]c[@]"
TYPES = "@ a+json|@,a+json|@;a+json|@+json|@ |@;|@x|@, text/plain|text/plain, @|text/plain; a=@|@\t;a=b"
OTHER_TYPES = [FORM, JSON, "text/plain", "application/a+json", "text/json", "multipart/mixed; boundary=B", "", "*/*"]
CHARSETS = [
    *"; charset=@|;CHARSET=@|; charset = @|; charset=utf-8; charset=@|; charset=@; charset=utf-8".split("|"),
    *'; charset="@"|; charset*=utf-8\'\'@|; a="; charset=utf-8"; charset=@|; a="\\"; charset=@|, charset=@'.split("|"),
]
# The delimiter is B to one reader and may be C to another.
BOUNDARIES = [
    *'boundary="B"|BOUNDARY=B|boundary=B; boundary=C|boundary=C; boundary=B|boundary = C; boundary=B'.split("|"),
    *'xboundary=C; boundary=B|a="boundary=C"; boundary=B|a="; boundary=C;"; boundary=B|boundary=B,C'.split("|"),
    *"boundary=B; boundary*=utf-8''C|boundary=B; boundary*0=C|BOUNDARY=B; a=boundary=C|boundary=B C".split("|"),
    *'boundary="\\B"|boundary="B"C|boundary="B "|boundary=B; Boundary=C|boundary=B; xboundary=C'.split("|"),
]
DISPOSITIONS = [
    *'name=@|name=\'@\'|NAME="@"|name = "@"|name="@|name="@"a|name=@ a|name="\\@"|name==@'.split("|"),
    *'name="a"; name="@"|name="@"; name="a"|name="a"; a="; name=@;"|a="\\"; name="@"; b="; name=a'.split("|"),
    *"name*=utf-8''@|name=\"a\"; name*=utf-8''@|name*=utf-8''@; name=\"a\"|name=\"a\"; name*0=@".split("|"),
    *'name="a";\r\n name="@"|\r\n\tname="@"|a=\'; name=a; b=\'; name=@|name=a, name=@|name=a; xname=@'.split("|"),
    *'name="@"; filename=""|name="@"; filename="a"|name="@"; filename|name="@"; filename=|filename=a; name=@'.split(
        "|"
    ),
    *'name="@"; filename*=utf-8\'\'a|name="@"; filename*=a|name="@"; xfilename=a|name=@; filename*0=a'.split("|"),
    *'name="@"; a="; filename=a"|name="@"; filename="a"; filename=""|name="@"; filename="/"'.split("|"),
    'name="@"; a=\'; filename="a"\'',
    'name="a"\r\nContent-Disposition: form-data; name="@"',
    'name="@"\r\nContent-Disposition: form-data; name="a"',
    'name="a"\nContent-Disposition: form-data; name="@"',
    'name="a"\r\nA: a\rContent-Disposition: form-data; name="@"',
]
OVERRIDES = "X-HTTP-Method-Override X-HTTP-Method X-Method-Override X_HTTP_Method_Override X.HTTP.Method.Override"


def _utf7(text: str) -> str:
    return "+" + base64.b64encode(text.encode("utf-16-be")).decode().rstrip("=") + "-"


def _folded(name: str) -> list[str]:
    swaps = [("s", "\u017f"), ("I", "\u0130"), ("Id", "_id"), ("_", "."), ("_", " "), ("_", "[")]
    return [name.upper(), name.lower(), *(name.replace(old, new) for old, new in swaps if old in name)]


def _post(path: str, kind: str, body: str) -> Request:
    return Request("POST", path, (f"Content-Type: {kind}",), body.encode())


def _part(name: str, value: str, more: str = "") -> str:
    return f'Content-Disposition: form-data; name="{name}"{more}\r\n\r\n{value}'


def ordinary() -> Iterator[tuple[Request, str]]:
    """What browsers and clients send, each with the name that every service must bind."""
    for name, value in MINE.items():
        upload = _part("scan", "%PDF\r\n--\r\n" * 20_000, '; filename="فاتورة 1.pdf"\r\nContent-Type: application/pdf')
        yield Request("GET", f"/plain?page=2&{name}={value}"), name
        for kind, body in (
            (FORM, f"note=a+b%26c&{name}={value}"),
            (f"{FORM}; charset=UTF-8", f"{name}={value}&_method=PUT"),
            (JSON, json.dumps({"note": "جدة", name: value})),
            (f"{JSON}; charset=utf-8", json.dumps({"invoice": {"lines": [{"total": 1.5}, {name: value}]}})),
            (f"{MULTIPART}; boundary=B", f"--B\r\n{_part(name, value)}\r\n--B--\r\n"),
            (f'{MULTIPART}; boundary="--a1"', f"----a1\r\n{upload}\r\n----a1\r\n{_part(name, value)}\r\n----a1--\r\n"),
        ):
            yield _post("/plain", kind, body), name
            yield replace(_post("/plain", kind, body), framing="split", cuts=(9, 30)), name


def swept() -> Iterator[Request]:
    """Each entry of the tables on its own, so that none is left to chance."""
    multipart = f"{MULTIPART}; boundary=B"
    for name, value in (("userId", THEIRS["userId"]), ("userId", MINE["userId"]), ("_method", "DELETE")):
        for spelt in [name, *_folded(name), *(it.replace("@", name) for it in NAMES.split("|"))]:
            yield Request("POST", f"/plain?{quote(spelt)}={value}")
            yield _post("/plain", FORM, f"{quote(spelt)}={value}")
            yield _post("/plain", multipart, f"--B\r\n{_part(spelt, value)}\r\n--B--\r\n")
            yield from (_post(path, JSON, json.dumps({spelt: value})) for path in ("/plain", "/filled"))
        for disposition in DISPOSITIONS:
            header = "Content-Disposition: form-data; " + disposition.replace("@", name)
            yield _post("/plain", multipart, f"--B\r\n{header}\r\n\r\n{value}\r\n--B--\r\n")
        # PHP breaks a part's header line after 5 KB, and Django reads 1 KB of its headers.
        for length in (1024, 5119, 5120, 5121):
            start, end = "Content-Disposition: form-data;", f'name="{name}'
            cut_name = f'{start}{end.rjust(length - len(start))}a:a"'
            hidden = f'{"Content-Type: text/plain; a=".ljust(length, "a")}{start}{end}"\r\n{start} name="a"'
            for header in (cut_name, hidden):
                yield _post("/plain", multipart, f"--B\r\n{header}\r\n\r\n{value}\r\n--B--\r\n")
        for boundary in BOUNDARIES:
            inner = f"--C\r\n{_part(name, value)}\r\n--C--\r\n"
            yield _post("/plain", f"{MULTIPART}; {boundary}", f"--B\r\n{_part('a', '')}\r\n{inner}\r\n--B--\r\n")
        for charset in CHARSETS:
            header = "Content-Type: text/plain" + charset.replace("@", "utf-7")
            yield Request("GET", f"/plain?{quote(_utf7(name))}={value}", (header,))
        for kind, path in product(TYPES.split("|"), ("/plain", "/filled")):
            yield _post(path, kind.replace("@", FORM), json.dumps({"a": f"&{name}={value}&"}))
    yield from (Request("POST", "/plain", (f"{it}: DELETE",)) for it in OVERRIDES.split())


class Speller:
    """Makes one request from its seed."""

    def __init__(self, seed: str) -> None:
        self.random = random.Random(seed)
        self.oddness = self.random.choice([0.05, 0.1, 0.2])
        self.charset = self.pick("utf-8", "utf-7", "utf-7", "utf-16", "utf-16le", "iso-8859-1", "cp037")

    def pick(self, usual: T, *odd: T, times: float = 1) -> T:
        return self.random.choice(odd) if self.random.random() < self.oddness * times else usual

    def request(self) -> Request:
        carrier = self.random.choice(["query", FORM, JSON, JSON, *[MULTIPART] * 4])
        path = "/filled" if self.random.random() < (0.3 if carrier in (FORM, JSON) else 0.05) else "/plain"
        fields = self.fields("userId" if path == "/filled" else self.random.choice(list(MINE)))
        query = self.pick("", f"userId={MINE['userId']}", "_method=POST")
        headers = self.pick([], *([f"{it}: {self.delete()}"] for it in OVERRIDES.split()), times=0.3)
        method = self.pick("POST", "PUT", "PATCH", "GET", "DELETE", times=0.5)
        if carrier == "query":
            method, query, body = self.random.choice(["GET", method]), f"{query}&{self.form(fields)}".lstrip("&"), b""
            headers += [] if self.charset == "utf-8" else self.content_type(self.pick("text/plain", FORM, JSON))
        elif carrier == FORM and self.pick(False, True, times=2):
            # Both JSON and a form, under a type that may be read as either.
            body = json.dumps({"a": f"&{self.form(fields)}&"}).encode()
            headers.append("Content-Type: " + self.random.choice(TYPES.split("|")).replace("@", FORM))
        else:
            body = {FORM: self.form_body, JSON: self.json, MULTIPART: self.multipart}[carrier](fields)
            headers += self.content_type(carrier)
        if body and self.pick(False, True, times=0.2):
            headers, body = [*headers, "Content-Encoding: gzip"], gzip.compress(body, mtime=0)
        framings: list[Framing] = ["split", "chunked"]
        framing = self.pick("length", *framings, times=2) if body else "length"
        cuts = () if framing == "length" else tuple(sorted(self.random.choices(range(len(body)), k=3)))
        return Request(method, f"{path}?{query}".removesuffix("?"), tuple(headers), body, framing, cuts)

    def fields(self, name: str) -> list[Field]:
        """Harmless fields, around one that mostly must not get through."""
        theirs, mine = (name, THEIRS[name]), (name, MINE[name])
        key, value = self.random.choice([theirs, theirs, theirs, mine, mine, ("_method", self.delete())])
        fields = [(self.name(key), value), *self.random.sample([mine, ("note", "a")], self.random.randrange(3))]
        self.random.shuffle(fields)
        return fields if self.charset == "utf-8" else self.pick(fields, [("_charset_", self.charset), *fields], times=2)

    def delete(self) -> str:
        return self.pick("DELETE", "delete", " DELETE", "DELETE, POST", "POST, DELETE", "DELETE\t", times=2)

    def name(self, name: str) -> str:
        name = self.pick(name, *_folded(name), times=2)
        return self.pick("@", *NAMES.split("|"), times=2).replace("@", name)

    def encode(self, text: str) -> bytes:
        return _utf7(text).encode() if self.charset == "utf-7" else text.encode(self.charset, "replace")

    def content_type(self, kind: str) -> list[str]:
        text = self.pick("@", *TYPES.split("|")).replace("@", self.pick(kind, kind.upper(), *OTHER_TYPES))
        if kind == MULTIPART:
            text += "; " + self.pick("boundary=B", *BOUNDARIES, times=2)
        if self.charset != "utf-8" and self.random.random() < 0.7:
            text += self.pick(CHARSETS[0], *CHARSETS, times=4).replace("@", self.charset)
        other = self.random.choice(OTHER_TYPES)
        return [f"Content-Type: {it}" for it in self.pick([text], [], [text, other], [other, text], times=0.5)]

    def form(self, fields: list[Field]) -> str:
        def escape(text: str) -> str:
            raw = text.encode() if text in MINE.values() or text == self.charset else self.encode(text)
            usual, whole = quote(raw, safe=""), "".join(f"%{it:02x}" for it in raw)
            return self.pick(usual, whole, quote(whole), quote(raw, safe="[]$"), usual.replace("%20", "+"))

        pairs = (escape(name) + self.pick("=", "==", "%3D", "]=", times=0.3) + escape(value) for name, value in fields)
        return self.pick("&", ";", "&&", "&amp;", "?", "#", "&?").join(pairs)

    def form_body(self, fields: list[Field]) -> bytes:
        text = self.pick("@", "\ufeff@", "@\r\n", " @", "?@", "a=\n@", "a=\0&@", '{"a":"&@&"}', "a=%&@")
        return self.pick(text.replace("@", self.form(fields)).encode(), self.json(fields))

    def json(self, fields: list[Field]) -> bytes:
        def member(name: str, value: str) -> str:
            key = json.dumps(name, ensure_ascii=False)
            key = self.pick(key, '"' + "".join(f"\\u{ord(it):04x}" for it in name) + '"', f"'{name}'", times=2)
            shape = self.pick('"@"', '["@"]', '[["@"]]', '{"$ne":"@"}', '{"0":"@"}', "null", "7", "true", '""', "[]")
            return key + self.pick(":", " :\n", ":/**/") + shape.replace("@", json.dumps(value)[1:-1])

        text = "{" + ",".join(member(*it) for it in fields) + self.pick("}", ",}", ',"a":NaN}', ',"a":"\\ud800"}')
        for _ in range(3):
            text = self.pick("@", '{"invoice":@}', '{"lines":[{},@]}', '{"lines":[@],"lines":[]}').replace("@", text)
        text = self.pick("@", "[@]", "\ufeff@", " \n@", "{}@", "@{}", "@&a=b", "[" * 70 + "@" + "]" * 70).replace(
            "@", text
        )
        text = self.pick(text, json.dumps({"a": f"&{self.form(fields)}&"}))
        return text.replace("I", _utf7("I")).encode() if self.charset == "utf-7" else self.encode(text)

    def part(self, name: str, value: str) -> str:
        more = self.pick("", "base64", "quoted-printable", "binary")
        if more == "base64":
            value = base64.b64encode(value.encode()).decode()
        elif more == "quoted-printable":
            value = f"={ord(value[0]):02X}{value[1:]}"
        more = more and f"\r\nContent-Transfer-Encoding: {more}"
        if self.charset != "utf-8" and name != "_charset_":
            more += self.random.choice(["", f"\r\nContent-Type: text/plain; charset={self.charset}"])
            name, value = (self.random.choice([it, self.encode(it).decode("latin-1")]) for it in (name, value))
        name = self.pick(
            name, f"%{ord(name[0]):02x}{name[1:]}", f"{name[:2]}\\{name[2:]}", f"{name[:2]}\r\n {name[2:]}"
        )
        header = self.pick("Content-Disposition: ", "content-disposition:", "Content-Disposition : ", times=0.5)
        header += self.pick("form-data; ", "attachment; ", "FORM-DATA;", "", times=0.5)
        header += self.pick('name="@"', *DISPOSITIONS, times=3).replace("@", name)
        return header + more + self.pick("\r\n\r\n", "\n\n", "\r\n\n", "\r\n \r\n", times=0.5) + value

    def multipart(self, fields: list[Field]) -> bytes:
        def whole(boundary: str, parts: list[str]) -> str:
            return "".join(f"--{boundary}\r\n{it}\r\n" for it in parts) + f"--{boundary}--\r\n"

        parts, cover = [self.part(*it) for it in fields], _part("scan", "a", self.pick('; filename="a"', "", times=3))
        near = ["\n--B\n", "\n--B\r\n", "\r\n--B\n", "\r--B\r\n", "--B\r\n", "\r\n--B \r\n", "\r\n--Ba\r\n", "\r\n--B"]
        hidden = [
            whole("B", parts).replace("\r\n", "\n"),
            whole("B", parts).removesuffix("--B--\r\n"),
            whole("B", [cover, *parts]),
            whole("B", [cover + self.random.choice(near) + parts[0]]),
            whole("B", [cover + self.random.choice(near) + parts[-1]]),
            whole("B", [f"{cover}\r\n{whole('C', parts)}"]),
            whole("B", [f"{cover}\r\n{whole(self.random.choice(['B,C', 'B C', 'b', 'BC']), parts)}"]),
            whole("B", [_part("a", whole("C", parts), "\r\nContent-Type: multipart/mixed; boundary=C")]),
            whole("B", [cover]) + whole("B", parts),
            whole("B", [cover]) + parts[0],
            whole("C", parts) + whole("B", [cover]),
            parts[0] + "\r\n" + whole("B", [cover]),
            json.dumps(dict(fields)) + "\r\n" + whole("B", [cover]),
        ]
        return self.pick(whole("B", parts), *hidden, times=4).encode()
