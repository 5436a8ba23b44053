"""Names as LaTeX that prints them as they stand, in pdflatex wherever it has the letters."""

import re
import unicodedata

#: What pdflatex reads and sets without any package.
_NATIVE = frozenset(
    "¡¢£¤¥¦§¨©ª¬®¯°±²³µ¶·¹º¼½¾¿ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖ×ØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõö÷øùúûüýÿ"  # noqa: RUF001
    "ĀāĂăĆćĈĉĊċČčĎďĒēĔĕĖėĚěĜĝĞğĠġĢģĤĥĨĩĪīĬĭİıĲĳĴĵĶķĹĺĻļĽľŁłŃńŅņŇňŌōŎŏŐőŒœŔŕŖŗŘřŚśŜŝŞşŠšŢţŤťŨũŪūŬŭŮůŰű"
    "ŴŵŶŷŸŹźŻżŽžǍǎǏǐǑǒǓǔȘșȚț–—‘’“”†‡•…‰₡₤₦₩₫€₱℃№™←↑→↓"  # noqa: RUF001
)
#: What it sets only in the T1 font encoding, which every installation has but no document has by default.
_IN_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„‹›"  # noqa: RUF001
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


def _greek(name: str) -> str:
    case = "CAPITAL" if name.istitle() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_ESCAPES = str.maketrans(
    {
        **{letter: "\\" + letter for letter in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
        # After a line break, LaTeX would take these two for options.
        "[": "{[}",
        "*": "{*}",
        "\N{MINUS SIGN}": "$-$",
        "\N{UNION}": r"$\cup$",
        "\N{INFINITY}": r"$\infty$",
        "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
        "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
        "\N{NOT EQUAL TO}": r"$\ne$",
        "\N{ALMOST EQUAL TO}": r"$\approx$",
        "\N{INCREMENT}": r"$\Delta$",
        **{_greek(name): f"$\\{name}$" for name in _GREEK.split()},
        **{
            letter: f"$_{{{unicodedata.normalize('NFKC', letter)}}}$"
            for letter in "₀₁₂₃₄₅₆₇₈₉₊ₐₑₒₓₕₖₗₘₙₚₛₜᵢⱼ"
        },
        **{letter: f"$^{{{unicodedata.normalize('NFKC', letter)}}}$" for letter in "⁰⁴⁵⁶⁷⁸⁹⁺ⁱⁿ"},
        "\N{SUBSCRIPT MINUS}": "$_{-}$",
        "\N{SUPERSCRIPT MINUS}": "$^{-}$",
    }
)


def escape(text: str) -> str:
    r"""Text that LaTeX prints as it stands.

    >>> print(escape("R&D_share"), escape("β₁"))
    R\&D\_share $\beta$$_{1}$
    """
    escaped = re.sub("-(?=-)", "-{}", unicodedata.normalize("NFC", text).translate(_ESCAPES))
    # XeLaTeX and LuaLaTeX, which define \Umathchar, have these letters in the font that is in use.
    return re.sub(
        f"[{_IN_T1}]+", r"{\\ifdefined\\Umathchar\\else\\fontencoding{T1}\\selectfont\\fi \g<0>}", escaped
    )


def beyond_pdflatex(latex: str) -> list[str]:
    """The letters in escaped text that need an engine made for Unicode."""
    return [
        letter
        for letter in dict.fromkeys(latex)
        if not (letter.isascii() or letter in _NATIVE or letter in _IN_T1)
    ]
