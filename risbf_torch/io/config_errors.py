"""What jsonargparse says of a config, in the words of the person who typed it."""

import re

_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "list": "a list in [brackets]",
    "tuple": "a list in [brackets]",
    "dict": "`key: value` pairs",
}


def in_plain_words(error: Exception) -> str:
    """The key that is wrong, and why. A message of any other form is returned as it is."""
    message = str(error)
    keys = re.findall(r'Parser key "(.*?)"', message)
    if unknown := re.search(r"Option '(.*)' is not accepted|Group '(.*)' does not accept option '(.*)'", message):
        return f"{'.'.join([*keys, *filter(None, unknown.groups())])}: there is no such key"
    if missing := re.fullmatch(r"the following arguments are required: (.*)", message):
        return f"{missing[1]}: required, but not given"
    expected = [f"one of {names}" for names in re.findall(r"Expected a typing\.Literal\[(.*?)\]", message)]
    expected += [_TYPES[name] for name in re.findall(r"Expected a <class '(\w+)'>", message) if name in _TYPES]
    expected += [f"a list of {count} values" for count in re.findall(r"Expected a tuple with (\d+) elements", message)]
    given = re.search(r"(?:Got|Given) value: (.*)", message)
    if keys and expected and given:
        return f"{'.'.join(keys)}: expected {' or '.join(dict.fromkeys(expected))}, got {given[1]}"
    if first_cause := re.search(
        r"Union subtypes.*?Errors:\s*- ([^\n]*)", message, re.S
    ):  # such as a class's own refusal
        return ": ".join([*keys[:1], first_cause[1]])
    return message
