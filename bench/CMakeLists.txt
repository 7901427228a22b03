set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/bench/bin)

# adapt_driver(NAME DEPENDENCY...): the calling folder's sources become the driver NAME.
function(adapt_driver name)
  file(GLOB sources CONFIGURE_DEPENDS *.c)
  add_executable(${name} ${sources})
  target_compile_options(${name} PRIVATE ${ADAPT_STRICT})
  target_link_libraries(${name} PRIVATE layer_base ${ARGN})
endfunction()

adapt_add_folders(${CMAKE_CURRENT_SOURCE_DIR}/drivers)
