adapt_layer(daemon layer_cache layer_direct layer_control layer_dump layer_library)
target_link_libraries(layer_daemon PRIVATE PkgConfig::FUSE PkgConfig::JSONC)
