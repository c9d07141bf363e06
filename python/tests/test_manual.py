"""The commands of the README and the guides."""

import pytest
from manual import PAGES, make_project, run, scripts

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]


@pytest.mark.parametrize("page", [it for it in PAGES if scripts(it.read_text())], ids=lambda page: page.name)
def test_a_page_s_commands_succeed(page):
    make_project()
    for script in scripts(page.read_text()):
        run(script)


@pytest.mark.parametrize("command", ["coldfork serve --no-such-flag", "coldfork serve nowhere:app"])
def test_a_command_that_fails_is_noticed(command):
    [script] = scripts(f"```sh\n{command}\ntrue\n```")
    with pytest.raises(AssertionError, match="error: "):
        run(script)
