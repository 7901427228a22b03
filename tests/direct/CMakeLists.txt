adapt_tests(layer_check layer_direct)
target_link_libraries(direct_test_power_cuts PRIVATE crash_helpers)

# The programs that the mount tests run.
add_executable(direct_actor programs/actor.c)
add_executable(direct_api programs/api.c)
add_executable(direct_join ${PROJECT_SOURCE_DIR}/docs/examples/join.c)
foreach(program direct_actor direct_api direct_join)
  target_link_libraries(${program} PRIVATE layer_client)
endforeach()
target_link_libraries(direct_api PRIVATE test_support)

# A sanitizer allows neither an allocator of the program's own nor static linking.
if(NOT ADAPT_SANITIZE)
  foreach(program direct_transcript direct_transcript_static)
    add_executable(${program} programs/transcript.c)
    target_include_directories(${program} PRIVATE ${PROJECT_SOURCE_DIR}/src/base)
    target_compile_options(${program} PRIVATE -fno-builtin-malloc -U_FORTIFY_SOURCE
                                              -D_FORTIFY_SOURCE=2)
  endforeach()
  target_link_options(direct_transcript_static PRIVATE -static)
endif()
