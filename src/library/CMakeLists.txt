add_library(adapt_headers INTERFACE)
target_include_directories(adapt_headers INTERFACE ${PROJECT_SOURCE_DIR}/include)

adapt_layer(library adapt_headers layer_direct layer_control)
