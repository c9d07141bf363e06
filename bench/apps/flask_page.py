"""A Flask page with a path parameter and a small template."""

from flask import Flask, render_template, request

app = Flask(__name__)
PAGE = app.jinja_env.from_string("<h1>{{ q }}</h1>{% for row in rows %}<p>Item {{ row }}</p>{% endfor %}")


@app.get("/items/<int:number>")  # type: ignore[untyped-decorator, unused-ignore]
def item(number: int) -> str:
    return str(render_template(PAGE, q=request.args["q"], rows=range(number)))
