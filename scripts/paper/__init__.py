"""The studies of ``scripts/reproduce_paper``. They use only the public interface."""
