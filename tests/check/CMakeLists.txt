adapt_tests(crash_helpers)
