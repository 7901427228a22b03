adapt_tests(repair_helpers)
target_compile_definitions(fuzz_test_inputs PRIVATE INPUTS="${CMAKE_CURRENT_SOURCE_DIR}/inputs")

# Built by tests/fuzz/run.
if(ADAPT_SANITIZE MATCHES fuzzer)
  add_executable(fuzz_pool target.c forge.c)
  target_link_libraries(fuzz_pool PRIVATE repair_helpers)
  target_link_options(fuzz_pool PRIVATE -fsanitize=fuzzer)
endif()
