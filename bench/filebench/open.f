# Opens and closes the files of a tree.
# Set $dir, $files, $threads and $seconds here, as bench/run does in its copy.

set $dir=/mnt/adaptfs
set $files=2000
set $threads=2
set $seconds=10

define fileset name=tree,path=$dir,entries=$files,size=0,dirwidth=100,prealloc=100

define process name=open,instances=1
{
  thread name=worker,memsize=4m,instances=$threads
  {
    flowop openfile name=open,filesetname=tree,fd=1
    flowop closefile name=close,fd=1
  }
}

run $seconds
