# A file server: files of 128 KiB on average, in a tree, are made, appended to, read whole,
# deleted and examined.
# Set $dir, $files, $threads and $seconds here, as bench/run does in its copy.

set $dir=/mnt/adaptfs
set $files=2000
set $threads=2
set $seconds=10
set $size=cvar(type=cvar-gamma,parameters=mean:131072;gamma:1.5)

define fileset name=shares,path=$dir,entries=$files,size=$size,dirwidth=20,prealloc=80

define process name=fileserver,instances=1
{
  thread name=worker,memsize=4m,instances=$threads
  {
    flowop createfile name=make,filesetname=shares,fd=1
    flowop writewholefile name=fill,srcfd=1,fd=1,iosize=1m
    flowop closefile name=close_made,fd=1
    flowop openfile name=open_grown,filesetname=shares,fd=1
    flowop appendfilerand name=grow,fd=1,iosize=16k
    flowop closefile name=close_grown,fd=1
    flowop openfile name=open_old,filesetname=shares,fd=1
    flowop readwholefile name=read_old,fd=1,iosize=1m
    flowop closefile name=close_old,fd=1
    flowop deletefile name=remove,filesetname=shares
    flowop statfile name=examine,filesetname=shares
  }
}

run $seconds
