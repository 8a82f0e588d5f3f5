"""Advice is written with the command line's flags. A script is given it with keywords."""

import re

_SWITCHES = "resume|overwrite"
_OPTIONS = "chains|cores|draws|ess|family|lag|method|out|particles|sampler|seconds|seed|window"
_NAMES = "basis|lineage|forward-backward|resample-move|grouped"
_FLAG = re.compile(rf"(?<!\S)--(?:({_SWITCHES})|({_OPTIONS})(?: (?:(\d+)|({_NAMES})))?)(?![\w/-])")


def in_python(text: str) -> str:
    def keyword(found: re.Match[str]) -> str:
        switch, option, number, name = found.groups()
        if switch:
            return f"{switch}=True"
        return f'{option}="{name}"' if name else f"{option}={number}" if number else f"`{option}`"

    return _FLAG.sub(keyword, text)
