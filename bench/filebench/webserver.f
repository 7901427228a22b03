# A web server: ten pages of 16 KiB on average are read whole for each append to a shared log.
# Set $dir, $files, $threads and $seconds here, as bench/run does in its copy.

set $dir=/mnt/adaptfs
set $files=2000
set $threads=2
set $seconds=10
set $size=cvar(type=cvar-gamma,parameters=mean:16384;gamma:1.5)

define fileset name=pages,path=$dir,entries=$files,size=$size,dirwidth=20,prealloc=100,readonly
define fileset name=log,path=$dir,entries=1,size=16k,dirwidth=20,prealloc

define process name=webserver,instances=1
{
  thread name=worker,memsize=4m,instances=$threads
  {
    flowop openfile name=open_page0,filesetname=pages,fd=1
    flowop readwholefile name=read_page0,fd=1,iosize=1m
    flowop closefile name=close_page0,fd=1
    flowop openfile name=open_page1,filesetname=pages,fd=1
    flowop readwholefile name=read_page1,fd=1,iosize=1m
    flowop closefile name=close_page1,fd=1
    flowop openfile name=open_page2,filesetname=pages,fd=1
    flowop readwholefile name=read_page2,fd=1,iosize=1m
    flowop closefile name=close_page2,fd=1
    flowop openfile name=open_page3,filesetname=pages,fd=1
    flowop readwholefile name=read_page3,fd=1,iosize=1m
    flowop closefile name=close_page3,fd=1
    flowop openfile name=open_page4,filesetname=pages,fd=1
    flowop readwholefile name=read_page4,fd=1,iosize=1m
    flowop closefile name=close_page4,fd=1
    flowop openfile name=open_page5,filesetname=pages,fd=1
    flowop readwholefile name=read_page5,fd=1,iosize=1m
    flowop closefile name=close_page5,fd=1
    flowop openfile name=open_page6,filesetname=pages,fd=1
    flowop readwholefile name=read_page6,fd=1,iosize=1m
    flowop closefile name=close_page6,fd=1
    flowop openfile name=open_page7,filesetname=pages,fd=1
    flowop readwholefile name=read_page7,fd=1,iosize=1m
    flowop closefile name=close_page7,fd=1
    flowop openfile name=open_page8,filesetname=pages,fd=1
    flowop readwholefile name=read_page8,fd=1,iosize=1m
    flowop closefile name=close_page8,fd=1
    flowop openfile name=open_page9,filesetname=pages,fd=1
    flowop readwholefile name=read_page9,fd=1,iosize=1m
    flowop closefile name=close_page9,fd=1
    flowop appendfilerand name=record,filesetname=log,fd=2,iosize=16k
  }
}

run $seconds
