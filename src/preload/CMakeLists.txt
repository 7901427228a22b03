# adapt-run loads the shim into every process, so it needs nothing but libc. The shim loads the
# engine, with the store's libraries, only into a process that has proved busy.
file(GLOB shim_sources CONFIGURE_DEPENDS *.c)
list(FILTER shim_sources EXCLUDE REGEX "/engine\\.c$")
add_library(adapt-run-shim MODULE ${shim_sources})
target_include_directories(adapt-run-shim PRIVATE
                           $<TARGET_PROPERTY:layer_client,INTERFACE_INCLUDE_DIRECTORIES>)
# It defines the very functions that these would rename or inline.
target_compile_options(adapt-run-shim PRIVATE -U_FILE_OFFSET_BITS -U_FORTIFY_SOURCE)
# Every process pays for each segment that is mapped.
target_link_options(adapt-run-shim PRIVATE LINKER:-z,noseparate-code)

add_library(adapt-run-engine MODULE engine.c)
target_link_options(adapt-run-engine PRIVATE LINKER:--exclude-libs,ALL LINKER:--as-needed)
# The shared libpmem brings nine libraries along, which take longer to load than all else in going
# direct. Copying and flushing call none of them, so from the archive they can stay unbound.
find_library(PMEM_ARCHIVE libpmem.a HINTS ${PMEM_LIBDIR})
target_link_libraries(adapt-run-engine PRIVATE layer_client)
if(PMEM_ARCHIVE)
  target_link_options(adapt-run-engine PRIVATE LINKER:-z,lazy LINKER:-u,pmem_memcpy ${PMEM_ARCHIVE})
endif()

foreach(module adapt-run-shim adapt-run-engine)
  target_compile_options(${module} PRIVATE ${ADAPT_STRICT} -fvisibility=hidden)
  set_target_properties(${module} PROPERTIES
                        LIBRARY_OUTPUT_DIRECTORY ${CMAKE_LIBRARY_OUTPUT_DIRECTORY}/adaptfs)
  install(TARGETS ${module} DESTINATION ${CMAKE_INSTALL_LIBDIR}/adaptfs)
endforeach()
