"""The guided kind: `kind` remembers sparks, `quadratic` models them, and `trust_region` finds the model's best step."""
