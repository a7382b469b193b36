"""Whether a running service can take another configuration."""

from functools import cache

import msgspec

from streamkf.errors import InputError
from streamkf.service.settings.config import Config, Setup
from streamkf.service.state.store import Change, Store, changed_key
from streamkf.streams.limits import quoted
from streamkf.streams.rules import Rule, rule_for
from streamkf.streams.table import Table


def require_same_frame(old: Setup, new: Setup) -> None:
    """Refuse a change to anything but the models and the credentials. Half a reload would be hard to reason about."""
    before, after = msgspec.structs.asdict(old.config), msgspec.structs.asdict(new.config)
    changed = [f"[{key}]" for key in Config.__struct_fields__ if key != "model" and before[key] != after[key]]
    if old.keys != new.keys:
        changed.append("the service's own key")
    if changed:
        raise InputError(f"only models and credentials can be reloaded, and a change to {changed[0]} needs a restart")


def outdated(rules: list[Rule], table: Table, store: Store | None, forget: bool) -> list[str]:
    """Return the streams that learned on other matrices than these rules give them. Unless `forget`, refuse them."""
    found = {change.stream: change for change in store.changes(rules)} if store else {}
    keys = cache(changed_key)
    for stream in table.live.values():
        if (rule := rule_for(rules, stream.name)) and (key := keys(stream.rule.model, rule.model)):
            found[stream.name] = Change(stream.name, key, rules.index(rule))
    if found and not forget:
        first, others = next(iter(found.values())), f" and {len(found) - 1} more" * (len(found) > 1)
        raise InputError(
            f"the model has changed: the stream {quoted(first.stream)}{others} learned with another `{first.key}` than "
            f"model[{first.rule}] has. Put the model back, or drop what was learned by a reload with --forget"
        )
    return list(found)
