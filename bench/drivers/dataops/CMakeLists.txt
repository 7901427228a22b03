adapt_driver(dataops layer_fs)

add_executable(join ${PROJECT_SOURCE_DIR}/docs/examples/join.c)
target_compile_options(join PRIVATE ${ADAPT_STRICT})
target_link_libraries(join PRIVATE adapt)
