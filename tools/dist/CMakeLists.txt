# What is installed beside the programs and the library, and the Debian package.

file(GLOB pages CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/tools/*/*.[1-8])
foreach(page IN LISTS pages)
  string(REGEX MATCH "[1-8]$" section ${page})
  install(FILES ${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endforeach()

install(FILES ${PROJECT_SOURCE_DIR}/README.md DESTINATION ${CMAKE_INSTALL_DOCDIR} OPTIONAL)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs DESTINATION ${CMAKE_INSTALL_DOCDIR})

# bash-completion loads the file that is named after the command.
foreach(command adaptfs adapt-ctl adapt-dump adapt-run fsck.adaptfs mkfs.adaptfs)
  install(FILES completion.bash RENAME ${command}
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endforeach()

# These depend on the prefix, which `cmake --install --prefix` gives only when it runs.
install(CODE "
  set(bindir \"${CMAKE_INSTALL_BINDIR}\")
  set(sbindir \"${CMAKE_INSTALL_SBINDIR}\")
  set(unit_template \"${CMAKE_CURRENT_SOURCE_DIR}/adaptfs@.service.in\")")
install(SCRIPT system_files.cmake)

# The package, which tools/make-package builds.
set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "file system for persistent memory, CXL memory and RAM")
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
"adaptfs keeps a POSIX file system in a pool on persistent memory, on tmpfs
or in an ordinary file, and mounts it through FUSE on a stock kernel.
This package has the daemon, the tools, the library and its headers.")
set(CPACK_DEBIAN_PACKAGE_MAINTAINER "The adaptfs maintainers <root@localhost>"
    CACHE STRING "The Maintainer field of the Debian package")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION otherosfs)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "fuse3 (>= 3.14)")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "acl, attr, bash-completion, daxctl, ndctl")
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
include(CPack)
