"""A small valid configuration, to be spoilt."""

import yaml

HASH = "sha256:" + "a" * 64
WEBHOOK = {"url": "https://me:MARKED@billing.example/hooks", "secret": "whsec_" + "MARKED" * 7}
VALID = f"""\
secrets: [{"MARKED" * 6}]
upstreams:
  video:
    provider: decart
    api_key: key-MARKED  # Clé
tenants:
  acme:
    api_keys: ["{HASH}"]
"""


def changed(key, value, text=VALID):
    document = yaml.safe_load(text)
    *parents, last = key.split(".")
    section = document
    for parent in parents:
        section = section.setdefault(parent, {})
    section[last] = value
    return yaml.safe_dump(document)
