# Run at install time: the helpers of mount(8), mkfs(8) and fsck(8), and the systemd unit.

get_filename_component(prefix "${CMAKE_INSTALL_PREFIX}" ABSOLUTE)
get_filename_component(bin "${bindir}" ABSOLUTE BASE_DIR "${prefix}")
get_filename_component(sbin "${sbindir}" ABSOLUTE BASE_DIR "${prefix}")

# cpack installs into a staging folder, but the files will live in the package's prefix.
set(final_bin "${bin}")
if(prefix MATCHES "/_CPack_Packages/")
  get_filename_component(final_bin "${bindir}" ABSOLUTE BASE_DIR /usr)
endif()

macro(install_link target link)
  get_filename_component(folder "$ENV{DESTDIR}${link}" DIRECTORY)
  file(MAKE_DIRECTORY "${folder}")
  message(STATUS "Installing: $ENV{DESTDIR}${link}")
  file(CREATE_LINK "${target}" "$ENV{DESTDIR}${link}" SYMBOLIC)
  list(APPEND CMAKE_INSTALL_MANIFEST_FILES "${link}")
endmacro()

file(RELATIVE_PATH back "${sbin}" "${bin}")
install_link("${back}/adaptfs" "${sbin}/mount.adaptfs")
if(NOT sbin STREQUAL bin)
  install_link("${back}/mkfs.adaptfs" "${sbin}/mkfs.adaptfs")
  install_link("${back}/fsck.adaptfs" "${sbin}/fsck.adaptfs")
endif()

# mount(8) looks for its helpers in /sbin alone. A private prefix leaves the system as it is.
execute_process(COMMAND test -w /sbin RESULT_VARIABLE sbin_is_closed)
if(prefix STREQUAL "/usr/local" AND "$ENV{DESTDIR}" STREQUAL "" AND NOT sbin_is_closed)
  install_link("${bin}/adaptfs" /sbin/mount.adaptfs)
elseif(NOT final_bin STREQUAL "/usr/bin")
  message(STATUS "For `mount -t adaptfs` and fstab: ln -s '${bin}/adaptfs' /sbin/mount.adaptfs")
endif()

set(unit "${prefix}/lib/systemd/system/adaptfs@.service")
message(STATUS "Installing: $ENV{DESTDIR}${unit}")
configure_file("${unit_template}" "$ENV{DESTDIR}${unit}" @ONLY)
list(APPEND CMAKE_INSTALL_MANIFEST_FILES "${unit}")
