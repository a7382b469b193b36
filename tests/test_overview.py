import runpy
from pathlib import Path

from PIL import Image

from streamkf import AdaptiveFilter

ROOT = Path(__file__).parents[1]


def test_the_readmes_picture_is_drawn_and_its_claim_holds(tmp_path):
    script = runpy.run_path(str(ROOT / "examples" / "overview.py"))
    script["main"](tmp_path / "overview.png")
    with Image.open(tmp_path / "overview.png") as picture:
        assert picture.size == (1530, 765)
    cart = script["Cart"](seed=0, moves=script["MOVES"])
    ours = AdaptiveFilter(cart.model).run(cart.y).state[:, 0]
    claim = "sensor {:.2f} cm, best tuning by hand {:.2f} cm, streamkf {:.2f} cm"
    assert claim.format(*map(cart.error, (cart.y, cart.tuned, ours))) in (ROOT / "README.md").read_text("utf-8")
    assert cart.error(ours) < 0.75 * cart.error(cart.tuned)
