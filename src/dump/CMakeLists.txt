adapt_layer(dump layer_fs)

# The page's three files become one string, in which @PAGE_DATA@ marks the place for the figures.
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS page/page.css page/page.js)
file(READ page/page.css PAGE_STYLE)
file(READ page/page.js PAGE_SCRIPT)
set(PAGE_DATA "@PAGE_DATA@")
configure_file(page/page.html page.html @ONLY)
file(READ ${CMAKE_CURRENT_BINARY_DIR}/page.html page HEX)
string(REGEX REPLACE "(..)" "\\\\x\\1" page "${page}")
file(CONFIGURE OUTPUT page.inc CONTENT "\"${page}\"\n" @ONLY)
target_include_directories(layer_dump PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
