"""Writing proofs down for the checker, which trusts none of this. See docs/certificates.md."""
