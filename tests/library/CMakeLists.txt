adapt_tests(layer_kv layer_btree layer_library layer_check)
target_link_libraries(library_test_power_cuts PRIVATE crash_helpers)

# The mount tests run this against a daemon, under every sanitizer.
set_target_properties(library_test_model PROPERTIES EXCLUDE_FROM_ALL FALSE)
