"""A FastAPI app of the usual make: SQLAlchemy's ORM, pydantic models and Jinja pages, for 40 tables.

Like any such app it compiles its statements, its templates and its OpenAPI schema at their first use.
"""

from collections.abc import Iterator
from typing import Annotated, Any

import jinja2
import pydantic
from fastapi import Depends, FastAPI
from fastapi.responses import HTMLResponse
from sqlalchemy import Column, ForeignKey, Integer, String, create_engine, insert, select
from sqlalchemy.orm import Session, declarative_base, joinedload, relationship

TABLES = 40
FIELDS = [f"field{number}" for number in range(8)]
PAGE = "<h1>%s</h1>{%% for row in rows %%}<p>%s{%% endfor %%}"

Base: Any = declarative_base()
engine = create_engine("sqlite:///admin.sqlite3")
pages = {f"t{n}": PAGE % (n, " ".join(f"{{{{ row.{it}|title }}}}" for it in FIELDS)) for n in range(TABLES)}
templates = jinja2.Environment(loader=jinja2.DictLoader(pages), autoescape=True)
app = FastAPI()


def session() -> Iterator[Session]:
    with Session(engine) as it:
        yield it


def add_table(name: str, parent: str | None) -> None:
    columns: dict[str, Any] = {field: Column(String) for field in FIELDS}
    if parent:
        columns |= {"parent_id": Column(ForeignKey(f"{parent}.id")), "parent": relationship(parent)}
    row: Any = type(
        name, (Base,), {"__tablename__": name, "id": Column(Integer, primary_key=True), **columns}
    )
    fields: dict[str, Any] = dict.fromkeys(FIELDS, (str, ...))
    shown: Any = pydantic.create_model(name, id=(int, ...), **fields)

    def listing(database: Annotated[Session, Depends(session)], limit: int = 10) -> Any:
        return database.scalars(select(row).order_by(row.field0).limit(limit)).all()

    def page(database: Annotated[Session, Depends(session)]) -> Any:
        query = select(row).options(*([joinedload(row.parent)] if parent else []))
        return templates.get_template(name).render(rows=database.scalars(query))

    app.get(f"/api/{name}", response_model=list[shown])(listing)
    app.get(f"/pages/{name}", response_class=HTMLResponse)(page)


for number in range(TABLES):
    add_table(f"t{number}", f"t{number - 1}" if number else None)

if __name__ == "__main__":
    Base.metadata.drop_all(engine)
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        for table in Base.metadata.sorted_tables:
            connection.execute(insert(table), [dict.fromkeys(FIELDS, f"row {n}") for n in range(10)])
    print("/openapi.json", *(f"/{kind}/{name}" for name in pages for kind in ("api", "pages")))
