# The programs behind tests/kept/remake and tests/mount/test_kept_pools.py.
add_executable(kept_maker maker.c objects.c interrupted.c)
target_link_libraries(kept_maker PRIVATE direct_helpers layer_kv layer_btree layer_library)
if(ADAPT_SANITIZE)
  set_target_properties(kept_maker PROPERTIES EXCLUDE_FROM_ALL TRUE)
endif()

add_executable(kept_lister lister.c)
target_link_libraries(kept_lister PRIVATE adapt_static)
