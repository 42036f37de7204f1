"""Which differences between two descriptions of the surface break a program."""

# Facts that limit what may be given. They may loosen or go, but not tighten or appear.
DEMANDS = ("required", "positional_only", "refuses_unknown_keys", "pattern")
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")
ALLOWED = ("types", "choices")
LIMITS = (*DEMANDS, *LOWER_BOUNDS, *UPPER_BOUNDS, *ALLOWED)


def breaking_changes(released, present):
    """A sentence for each thing that worked with `released` and does not with `present`."""
    for owner, old_members in released.items():
        if owner not in present:
            yield f"{owner} is gone"
            continue
        new_members = present[owner]
        for member, old_facts in old_members.items():
            if member not in new_members:
                yield f"{owner}: {member} is gone"
                continue
            for change in _changed_facts(old_facts, new_members[member]):
                yield f"{owner}: {member} {change}"
        for member, facts in new_members.items():
            if member not in old_members and facts.get("required"):
                yield f"{owner}: {member} is new and required"


def _changed_facts(old, new):
    for fact in old | new:
        if fact in LIMITS:
            broken = fact in new and (fact not in old or _is_tighter(fact, old[fact], new[fact]))
        else:
            broken = fact in old and (fact not in new or new[fact] != old[fact])
        if broken:
            yield f"had {_spell(fact, old)}, and now has {_spell(fact, new)}"


def _is_tighter(limit, old, new):
    if limit in LOWER_BOUNDS:
        return new > old
    if limit in UPPER_BOUNDS:
        return new < old
    if limit == "types" and "number" in new:
        new = [*new, "integer"]
    if limit in ALLOWED:
        return any(value not in new for value in old)
    return new != old


def _spell(fact, facts):
    return f"{fact}={facts[fact]!r}" if fact in facts else f"no '{fact}'"
