"""`python -m risbf_torch`, which is what `torchrun -m risbf_torch` needs."""

from risbf_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
