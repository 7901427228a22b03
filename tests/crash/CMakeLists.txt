adapt_tests(layer_check)
foreach(function malloc calloc realloc aligned_alloc)
  target_link_options(crash_test_allocation_failures PRIVATE LINKER:--wrap=${function})
endforeach()
# The million images of ADAPT_LONG=1 take most of an hour.
set_tests_properties(crash_test_generated PROPERTIES TIMEOUT 14400 COST 1000)
