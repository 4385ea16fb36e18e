"""The colours that the page, the video and the viewer share, as RGB from 0 to 255."""

Colour = tuple[int, int, int]

MEASURED: Colour = (176, 205, 222)
GENERATED: Colour = (255, 166, 0)
MISSING: Colour = (190, 34, 52)
DOUBTFUL: Colour = (107, 63, 160)
BEFORE: Colour = (130, 138, 150)  # the measurement before cleaning

# No person is amber or red: those mean generated and missing.
_PEOPLE: tuple[Colour, ...] = (
    (36, 123, 245),
    (12, 176, 124),
    (222, 74, 176),
    (132, 88, 236),
    (16, 182, 212),
    (126, 176, 26),
    (160, 108, 78),
    (58, 72, 168),
    (240, 134, 160),
    (14, 116, 116),
)


def person_colour(index: int) -> Colour:
    """The colour of the person at this index in `Motion.people`."""
    return _PEOPLE[index % len(_PEOPLE)]


def lighten(colour: Colour, share: float = 0.45) -> Colour:
    """Mix this share of white into the colour."""
    red, green, blue = (round(value + (255 - value) * share) for value in colour)
    return red, green, blue


def to_css(colour: Colour) -> str:
    return "#" + bytes(colour).hex()
