"""The benchmarks. Each section times jaxmc and its peer side by side, so run them on an idle machine."""
