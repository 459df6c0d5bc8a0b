from .harness import check as check
