# libadapt as it is installed. Both forms show the names that start with adapt_, and no others.
include(CMakePackageConfigHelpers)

set(ABI_VERSION 0)
# The layers that define public names, which go in whole, and then those that they need.
set(public_layers layer_kv layer_btree layer_library layer_client)
set(inner_layers layer_named layer_control layer_direct layer_fs layer_names layer_data layer_graph
                 layer_alloc layer_journal layer_pool layer_base)
set(outside ${PMEM_LIBRARIES} ${URCU_LIBRARIES} ${XXHASH_LIBRARIES})

foreach(group public inner)
  foreach(layer IN LISTS ${group}_layers)
    list(APPEND ${group}_archives $<TARGET_FILE:${layer}>)
  endforeach()
endforeach()

# One object, whose inner names are local, so that none can clash with a program's own.
set(merged ${CMAKE_CURRENT_BINARY_DIR}/adapt.o)
add_custom_command(
  OUTPUT ${merged}
  COMMAND ${CMAKE_LINKER} -r -o ${merged} --whole-archive ${public_archives} --no-whole-archive
          --start-group ${inner_archives} --end-group
  COMMAND ${CMAKE_OBJCOPY} --wildcard --keep-global-symbol=adapt_* ${merged}
  DEPENDS ${public_layers} ${inner_layers}
  VERBATIM)
add_custom_target(adapt_merged DEPENDS ${merged})

add_library(adapt SHARED ${merged})
add_library(adapt_static STATIC ${merged})
foreach(target adapt adapt_static)
  add_dependencies(${target} adapt_merged)
  set_target_properties(${target} PROPERTIES LINKER_LANGUAGE C OUTPUT_NAME adapt)
  target_include_directories(${target} INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
                                                 $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_libraries(${target} PRIVATE ${outside} pthread)
endforeach()
set(export_map ${CMAKE_CURRENT_SOURCE_DIR}/libadapt.map)
set_target_properties(adapt PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION ${ABI_VERSION}
                                       LINK_DEPENDS ${export_map})
target_link_options(adapt PRIVATE LINKER:--version-script=${export_map} LINKER:-Bsymbolic-functions)
if(NOT ADAPT_SANITIZE)
  target_link_options(adapt PRIVATE LINKER:--no-undefined)
endif()

# Relative to its own place, so that `cmake --install --prefix` can put the tree anywhere.
set(pc_folder ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig)
file(RELATIVE_PATH pc_includedir ${pc_folder} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
list(TRANSFORM outside PREPEND -l OUTPUT_VARIABLE pc_private)
list(JOIN pc_private " " pc_private)
configure_file(libadapt.pc.in libadapt.pc @ONLY)
write_basic_package_version_file(adapt-config-version.cmake COMPATIBILITY SameMajorVersion)

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/adapt)
install(TARGETS adapt adapt_static EXPORT adapt)
install(EXPORT adapt FILE adapt-config.cmake NAMESPACE adapt:: DESTINATION ${package_folder})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/adapt-config-version.cmake DESTINATION ${package_folder})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/libadapt.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/adapt DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})

# Each page also answers to every call that its NAME section lists.
file(GLOB pages CONFIGURE_DEPENDS man/*.3)
install(FILES ${pages} DESTINATION ${CMAKE_INSTALL_MANDIR}/man3)
foreach(page IN LISTS pages)
  get_filename_component(own_name ${page} NAME_WE)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${page})
  file(READ ${page} text)
  string(REGEX MATCH "\\.SH NAME\n[^\\\\]*" names "${text}")
  string(REGEX MATCHALL "adapt_[a-z_]+" names "${names}")
  list(REMOVE_ITEM names ${own_name})
  foreach(name IN LISTS names)
    file(CONFIGURE OUTPUT man/${name}.3 CONTENT ".so man3/${own_name}.3\n")
    install(FILES ${CMAKE_CURRENT_BINARY_DIR}/man/${name}.3
            DESTINATION ${CMAKE_INSTALL_MANDIR}/man3)
  endforeach()
endforeach()
