adapt_program(adapt-run main.c)
target_sources(adapt-run PRIVATE environment.c tally.c)
target_include_directories(adapt-run PRIVATE ${PROJECT_SOURCE_DIR}/src/preload
                           $<TARGET_PROPERTY:layer_cli,INTERFACE_INCLUDE_DIRECTORIES>)
file(RELATIVE_PATH libraries ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
target_compile_definitions(adapt-run PRIVATE INSTALLED_LIBRARIES="${libraries}")
add_dependencies(adapt-run adapt-run-shim adapt-run-engine layer_cli layer_base)

# Starting this program is most of what a short command pays for it, and loading libc half of that.
# So it takes the layers' archives alone, without the shared libraries that it makes no use of.
target_link_libraries(adapt-run PRIVATE $<TARGET_FILE:layer_cli> $<TARGET_FILE:layer_base>)
find_library(LIBC_ARCHIVE libc.a)
if(LIBC_ARCHIVE AND NOT ADAPT_SANITIZE)
  target_link_options(adapt-run PRIVATE -static-pie)
endif()
