"""Counts and numbers, as the study's sentences write them."""


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def number(value: float, form: str = "+.3g") -> str:
    """With a real minus sign, and no bare point at the end."""
    return format(value + 0, form).replace("-", "−").removesuffix(".")


def counted(count: int, noun: str) -> str:
    """As in "1 stretch" and "1,200 stretches"."""
    plural = f"{noun[:-1]}ies" if noun.endswith("cy") else noun + "e" * noun.endswith("tch") + "s"
    return f"{count:,} {noun if count == 1 else plural}"
