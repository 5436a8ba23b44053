"""The library's advice, in the command line's spelling."""

import re

_KEYWORDS = (
    "absorb|bandwidth|block_length|block_size|by|checkpoint|clusters|cov|decimal|delimiter|devices|encoding|"
    "estimator|first_weight|header_row|keep|max_size|max_steps|memory_limit|reps|seed|"
    "sheet|time|top|valid|weights"
)
_KEYWORD = re.compile(rf"(?<![\w(`'\"])({_KEYWORDS})=(?!=)(?:'(\w+)'|(?=([\w']))?)")
_PHRASES = {
    r"Subsets\(blocks=\.\.\.\)": "--block",
    r"\b[A-Z]\w+\((\w+)=\.\.\.\)": r"\1=",
    r"Nested\(\)": "--nested",
    r"a list of sets\b": "--set",
    r"Build (it|the model) with clusters=\.\.(\.(?=,))?": "Give --clusters COLUMN",
    r"\bselect\(\)": "'gmmjax select'",
    r"\bfit\(model(, valid)?\)": "'gmmjax fit'",
    r"\bsimulated_interval\b(\(\))?": "--interval",
    r"Exponential\(FMSC\(target, valid\)\)": "--criterion fmsc",
    r"\bValidThenRelevant\b": "--validity-first",
    r"\bc_stat\(names\)": "--c-test",
    r"\bsummary\(\)": "--out FILE.csv",
    r"^(block_size|max_size|memory_limit|header_row)(?= must)": r"\1=",
}


def in_flags(message: str) -> str:
    """Keywords and calls become flags.

    >>> in_flags("Give max_size=3, cov='hac' or decimal=','. Or pass absorb=, which is quick.")
    "Give --max-size 3, --cov hac or --decimal ','. Or pass --absorb, which is quick."
    >>> in_flags("Narrow the search with Subsets(keep=...), Nested() or a list of sets.")
    'Narrow the search with --keep, --nested or --set.'
    """

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')}{' ' if found[2] or found[3] else ''}{found[2] or ''}"

    for phrase, spelling in _PHRASES.items():
        message = re.sub(phrase, spelling, message)
    return _KEYWORD.sub(flag, message)
